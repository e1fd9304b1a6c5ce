// The declaration that the migrate section gives to the command.
import { defineColumns } from '../dist/db.js'
import { createKeyring } from '../dist/index.js'

export const columnsUnder = (keys) =>
  defineColumns(createKeyring({ keys }), {
    everseal_bench: {
      ssn: { bindRow: true },
      born: { type: 'date' },
      phone: { indexes: { phone_index: { normalize: 'digits' } } },
    },
  })

export default process.env.EVERSEAL_KEYS && columnsUnder(process.env.EVERSEAL_KEYS)
