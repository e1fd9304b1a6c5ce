// The part of a scan that looks for one key beyond the declared values, and gives the verdict on it.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Inventory, Relation, Row } from '../../stores/store.js'
import type { ColumnScan } from '../migration/census.js'
import { type NoProof, noProof } from '../migration/proof.js'
import type { ColumnTarget } from '../migration/target.js'
import type { WalkOptions } from '../migration/walk.js'
import { collectInsides, declaredNeeds } from './declared.js'
import { type ColumnName, Holdings } from './holdings.js'
import { keyWrites, type RetireReport, type Unseen, unknownKey } from './report.js'
import type { RetiringKey } from './retiring-key.js'

const nameOf = ({ schema, table, column }: ColumnName): string =>
  JSON.stringify([schema, table, column])

export class Retirement {
  readonly key: RetiringKey
  readonly #options: WalkOptions
  /** Of the declared columns, which the scan itself reads in full. */
  readonly #declared = new Map<string, Holdings>()
  readonly #undeclared: Holdings[] = []
  #inventory: Inventory | undefined
  #hasUnreadable = false

  /** `options` have been checked by the scan's own walk. */
  constructor(key: RetiringKey, options: WalkOptions) {
    this.key = key
    this.#options = options
  }

  holdingsIn({ place }: ColumnTarget): Holdings {
    const holdings = this.#declared.get(nameOf(place)) ?? this.#holdingsOf(place)
    this.#declared.set(nameOf(place), holdings)
    return holdings
  }

  async searchDeclared(target: ColumnTarget, rows: readonly Row[]): Promise<void> {
    const { door } = target
    const holdings = this.holdingsIn(target)
    for (const row of rows) {
      const stretches: Uint8Array[] = []
      try {
        await door.run(collectInsides(target, row, stretches)).catch(() => {
          door.checkAlive()
          this.#hasUnreadable = true
        })
        await holdings.add(stretches)
      } finally {
        for (const stretch of stretches) stretch.fill(0)
      }
    }
  }

  /** `rowsSoFar` are those of the declared tables, from which the progress goes on. */
  async searchRest(inventory: Inventory, rowsSoFar: number): Promise<void> {
    const { onProgress, rowsPerSecond, signal } = this.#options
    this.#inventory = inventory
    let rows = rowsSoFar
    for (const relation of inventory.relations) {
      const columns = relation.columns.map((column) => this.#undeclaredIn(relation, column))
      const earlier = rows
      await inventory.read(relation, async (batch, counted) => {
        for (const cells of batch)
          for (const [i, cell] of cells.entries()) if (cell !== null) await columns[i]?.add([cell])
        rows += batch.length
        const totalRows = Math.max(rows, earlier + counted)
        onProgress?.({ rows, totalRows, table: relation.place.table })
        if (rowsPerSecond)
          await sleep((1000 * batch.length) / rowsPerSecond, undefined, { signal }).catch(() => {})
        signal?.throwIfAborted()
      })
    }
  }

  /** `doubt` is what the scan of the declared columns left. */
  report(columns: readonly ColumnScan[], doubt: NoProof | undefined): RetireReport {
    const { key } = this
    const needs = [
      ...columns.flatMap((column) => declaredNeeds(key, column)),
      ...[...this.#declared.values(), ...this.#undeclared].flatMap((holdings) => holdings.needs),
    ]
    const unseen: Unseen[] = []
    if (!key.isKnown) unseen.push(unknownKey(key.name))
    if (key.isAt(0)) unseen.push(keyWrites(key.name))
    if (doubt !== undefined) {
      const skipped = this.#inventory ? '' : ' The undeclared columns were not searched.'
      unseen.push({ ...doubt, message: doubt.message + skipped })
    }
    if (this.#hasUnreadable && doubt?.code !== 'UNREADABLE_ROWS')
      unseen.push(noProof('UNREADABLE_ROWS'))
    unseen.push(...(this.#inventory?.gaps ?? []))
    const proved = this.#inventory !== undefined && needs.length === 0 && unseen.length === 0
    return { keyId: key.name, proved, needs, unseen }
  }

  #undeclaredIn({ place, partOf }: Relation, column: string): Holdings | undefined {
    if (this.#declared.has(nameOf({ ...(partOf ?? place), column }))) return undefined
    const holdings = this.#holdingsOf({ ...place, column })
    this.#undeclared.push(holdings)
    return holdings
  }

  #holdingsOf(name: ColumnName): Holdings {
    return new Holdings(this.key, name, this.#options.signal)
  }
}
