// The declarations that the migrate section gives to the function and to the command.
import { defineColumns } from '../dist/db.js'
import { createKeyring } from '../dist/index.js'

const DECLARED = {
  one: { ssn: {} },
  three: {
    ssn: { bindRow: true },
    born: { type: 'date' },
    phone: { indexes: { phone_index: { normalize: 'digits' } } },
  },
}

export const columnsUnder = (keys, shape) =>
  defineColumns(createKeyring({ keys }), { everseal_bench: DECLARED[shape] })

const { EVERSEAL_KEYS, BENCH_SHAPE } = process.env
export default BENCH_SHAPE && columnsUnder(EVERSEAL_KEYS, BENCH_SHAPE)
