// What the errors of MariaDB and MySQL mean. The driver's names for them are MySQL's alone, and
// MariaDB gives some of the same numbers to other errors.
import type { Fault } from '../dialect.js'

export const PACKET_TOO_LARGE = 1153

const FAULTS: readonly [errnos: number[], Fault, meaning?: string][] = [
  [[1020, 1213], 'busy'],
  [[1205, 3572], 'locked'],
  [[1969, 3024], 'timeout'],
  [[1062, 1586], 'duplicate', 'duplicate entry'],
  [[PACKET_TOO_LARGE], 'row', 'over max_allowed_packet'],
  [[1390], 'row', 'too many values in one document'],
  [[1048], 'row', 'NULL is not allowed'],
  [[1264, 1265, 1292, 1366, 3140, 3141], 'row', "not of the column's type or character set"],
  [[1406], 'row', 'too long'],
  [[1451, 1452, 1761], 'row', 'foreign key'],
  [[1644], 'row', 'signalled by a trigger'],
  [[3819, 4025], 'row', 'CHECK constraint'],
]

const errnoOf = (error: unknown): number => Number((error as { errno?: unknown })?.errno)
const entryOf = (error: unknown): (typeof FAULTS)[number] | undefined =>
  FAULTS.find(([errnos]) => errnos.includes(errnoOf(error)))

export function faultOf(error: unknown): Fault {
  return entryOf(error)?.[1] ?? 'other'
}

export function reasonOf(error: unknown): string {
  const meaning = entryOf(error)?.[2]
  // Of these messages, only that of a failed CHECK is sure to quote no data.
  const name =
    meaning === 'CHECK constraint'
      ? /[`'"](.*?)[`'"]/.exec((error as Error).message)?.[1]
      : undefined
  return `error ${errnoOf(error)}, ${meaning}${name ? ` "${name}"` : ''}`
}
