// Keeps a cell that is too large on the server. The test is in the expression that selects it, so it
// holds for every statement, and for a row that has grown since it was measured.
import { Buffer } from 'node:buffer'
import { isBytes } from '../arguments.js'
import { longestStored } from '../envelope/index.js'
import { EversealError } from '../errors.js'
import { type Limits, limitExceeded, MAX_STRING_LENGTH } from '../limits.js'
import type { Layout, SqlColumn } from './layout.js'
import type { Cell, TableOptions } from './store.js'

/** A cell crosses as hex. A driver that cannot make a string of that throws where nothing can catch it. */
const MOST_BYTES = MAX_STRING_LENGTH / 2
/** Neither hex nor an envelope. */
const MARK = 'oversize'

function boundOf(limits: Limits | undefined): [bytes: number, excess: EversealError] {
  if (limits && longestStored(limits) < MOST_BYTES)
    return [longestStored(limits), limitExceeded(limits, 'maxMessageBytes', 'The stored value')]
  const message = `The value takes more than ${MOST_BYTES} bytes as it is stored, or would once converted, and no job can handle that. Encrypt it in your application, or keep it as a stream outside the database.`
  return [MOST_BYTES, new EversealError('LIMIT_EXCEEDED', message)]
}

function sizeOf(cell: Cell): number {
  return typeof cell === 'string' || isBytes(cell) ? Buffer.byteLength(cell) : 0
}

function bounded(column: SqlColumn, limits: Limits | undefined): SqlColumn {
  const { size, select, encode, decode } = column
  const [most, excess] = boundOf(limits)
  return {
    ...column,
    select: `CASE WHEN ${size} > ${most} THEN '${MARK}' ELSE ${select} END`,
    decode: (selected) => (selected === MARK ? excess : decode(selected)),
    encode(cell) {
      // It could not be read back.
      if (sizeOf(cell) > most) throw excess
      return encode(cell)
    },
  }
}

export function withBounds(layout: Layout, { limitsOf }: TableOptions): Layout {
  const columns = layout.columns.map((column) => bounded(column, limitsOf?.(column.name)))
  return { ...layout, columns }
}
