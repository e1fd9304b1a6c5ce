// Writes to MySQL's own JSON type. It can hold decimals, times and bytes, which its text spells as
// plain numbers and strings, so a document that was written back whole would lose their types.
import { parseJson } from '../../exact.js'
import type { SqlColumn } from '../layout.js'
import { hexOf } from '../layout.js'
import { jsonChanges } from '../same-value.js'
import { bindText } from './values.js'

const stepTo = (name: string | number): string =>
  typeof name === 'number' ? `[${name}]` : `.${JSON.stringify(name)}`

const isDocument = (cell: unknown): cell is string =>
  typeof cell === 'string' && parseJson(cell) !== undefined

export function jsonEditor(column: string): NonNullable<SqlColumn['edit']> {
  return (before, after, add) => {
    const asJson = (text: unknown): string =>
      `CAST(${bindText(add(text == null ? null : hexOf(String(text))))} AS JSON)`
    if (!isDocument(before) || !isDocument(after)) return asJson(after)
    const edits = jsonChanges(before, after).map(
      ([path, json]) => `${bindText(add(hexOf(`$${path.map(stepTo).join('')}`)))}, ${asJson(json)}`,
    )
    return edits.length === 0 ? column : `JSON_REPLACE(${column}, ${edits.join(', ')})`
  }
}
