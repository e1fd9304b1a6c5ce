// Counts the rows of one column in which something needs the key.

import { type KeyNeed, needOf } from './report.js'
import type { RetiringKey } from './retiring-key.js'
import { type Trace, Tracer } from './traces.js'

/** One stretch of bytes, whole or in pieces. */
export type Searchable = Uint8Array | AsyncIterable<Uint8Array>

export type ColumnName = Pick<KeyNeed, 'schema' | 'table' | 'column'>

export class Holdings {
  readonly #key: RetiringKey
  readonly #name: ColumnName
  readonly #signal: AbortSignal | undefined
  readonly #rows = new Map<Trace['kind'], number>()
  readonly #certain = new Set<Trace['kind']>()

  constructor(key: RetiringKey, name: ColumnName, signal: AbortSignal | undefined) {
    this.#key = key
    this.#name = name
    this.#signal = signal
  }

  get needs(): KeyNeed[] {
    return [...this.#rows].map(([kind, rows]) =>
      needOf({ ...this.#name, kind, rows }, this.#certain.has(kind)),
    )
  }

  /** `stretches` are all of one row. */
  async add(stretches: readonly Searchable[]): Promise<void> {
    const kinds = new Set<Trace['kind']>()
    for (const stretch of stretches) {
      const tracer = new Tracer()
      if (stretch instanceof Uint8Array) await this.#judge(tracer.tracesIn(stretch), kinds)
      else for await (const piece of stretch) await this.#judge(tracer.tracesIn(piece), kinds)
    }
    for (const kind of kinds) this.#rows.set(kind, (this.#rows.get(kind) ?? 0) + 1)
  }

  async #judge(traces: Iterable<Trace>, kinds: Set<Trace['kind']>): Promise<void> {
    this.#signal?.throwIfAborted()
    for (const trace of traces) {
      const verdict = await this.#key.isNeededBy(trace)
      if (verdict !== 'no') kinds.add(trace.kind)
      if (verdict === 'yes') this.#certain.add(trace.kind)
    }
  }
}
