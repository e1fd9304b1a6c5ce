// A value of any type as text that loses nothing, whatever the session's settings.
import { isShape } from './values.js'

const asChar = (sql: string): string => `CONVERT(${sql} USING utf8mb4)`
const isoMoment = (sql: string): string => `REPLACE(${asChar(sql)}, ' ', 'T')`

/** `column` is an expression, and `type` its `DATA_TYPE` in the catalogue. */
export function spelling(column: string, type: string): string {
  // Adding zero drops the zeros of ZEROFILL.
  if (/^((tiny|small|medium|big)?int|decimal|bit|year)$/.test(type)) return asChar(`${column} + 0`)
  if (type === 'double') return asChar(`${column} + 0e0`)
  if (type === 'float') {
    // The server's own spelling has only six digits.
    const short = `CONCAT(${column}, '') + 0e0`
    return asChar(`IF(CAST(${short} AS FLOAT) = ${column}, ${short}, ${column} + 0e0)`)
  }
  if (type === 'datetime') return isoMoment(column)
  if (type === 'timestamp') {
    const inUtc = `TIMESTAMP '1970-01-01 00:00:00' + INTERVAL UNIX_TIMESTAMP(${column}) SECOND`
    // The zero timestamp is no moment.
    return `IF(UNIX_TIMESTAMP(${column}) > 0, CONCAT(${isoMoment(inUtc)}, '+00:00'), ${isoMoment(column)})`
  }
  // Each server reads its own of these comments.
  if (type === 'vector') return asChar(`/*!90000 VECTOR_TO_STRING*/ /*M! VEC_ToText*/(${column})`)
  return asChar(isShape(type) ? `ST_AsText(${column})` : column)
}
