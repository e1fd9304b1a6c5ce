// What a declared column needs: by its own envelopes and tokens, and by what lies around or in them.
import { Buffer } from 'node:buffer'
import { isEnvelope } from '../../envelope/index.js'
import type { Row } from '../../stores/store.js'
import type { Task } from '../../task.js'
import type { ColumnScan } from '../migration/census.js'
import { openPiece, piecesOf } from '../migration/read.js'
import type { ColumnTarget } from '../migration/target.js'
import { type KeyNeed, needOf } from './report.js'
import type { RetiringKey } from './retiring-key.js'

type Group = ColumnScan['groups' | 'tokens'][number]

export function declaredNeeds(key: RetiringKey, scanned: ColumnScan): KeyNeed[] {
  const { schema, table, groups, tokens } = scanned
  const rowsOf = (all: readonly Group[]): number =>
    all
      .filter(({ keyIndex, keyId }) => key.isAt(keyIndex) || key.hasId(keyId))
      .reduce((sum, { rows }) => sum + rows, 0)
  // A document can count in several groups.
  const values = Math.min(rowsOf(groups), scanned.rows - scanned.nulls)
  return [
    needOf({ kind: 'value', schema, table, column: scanned.column, rows: values }),
    ...[...new Set(tokens.map(({ column }) => column))].map((column) => {
      const rows = rowsOf(tokens.filter((group) => group.column === column))
      return needOf({ kind: 'index', schema, table, column, rows })
    }),
  ].filter(({ rows }) => rows > 0)
}

/**
 * Adds to `stretches` all of a cell but its own envelopes, and the plaintext of each piece: a value
 * may hold an envelope that `migrate` has sealed up with it. They are the caller's to wipe.
 * It throws if a piece cannot be read.
 */
export function* collectInsides(
  target: ColumnTarget,
  row: Row,
  stretches: Uint8Array[],
): Task<void> {
  const cell = row.cells[target.position]
  if (cell === null) return
  const pieces = piecesOf(target, row)
  if (target.paths !== undefined) {
    const document = cell as string
    const sealed = pieces.flatMap(({ stored, leaf }) => (leaf && isEnvelope(stored) ? [leaf] : []))
    let from = 0
    for (const { start, end } of sealed.sort((a, b) => a.start - b.start)) {
      stretches.push(Buffer.from(document.slice(from, start)))
      from = end
    }
    stretches.push(Buffer.from(document.slice(from)))
  }
  for (const piece of pieces) {
    if (!piece.leaf && !isEnvelope(piece.stored)) stretches.push(Buffer.from(piece.stored))
    const { plaintext, envelope } = (yield* openPiece(target, row.key, piece)).opening.contents
    stretches.push(plaintext)
    if (envelope?.header.metadata) stretches.push(Buffer.from(envelope.header.metadata))
  }
}
