// A misspelt path matches nothing, so its rows would all look finished while its secret stays plain.
import { type Place, readPaths } from '../../columns/paths.js'
import type { Row } from '../../stores/rows.js'
import type { Caveat } from './caveats.js'
import { asProblem } from './failures.js'
import { findLeaves } from './leaves.js'
import type { ColumnTarget } from './target.js'

function hasLeaf(document: string, root: Place): boolean {
  try {
    return findLeaves(document, root).length > 0
  } catch (error) {
    // The row is reported when it is read.
    return !asProblem(error)
  }
}

export class PathWatch {
  readonly #target: ColumnTarget
  #unmatched: Place[]
  #hasDocuments = false

  constructor(target: ColumnTarget) {
    this.#target = target
    this.#unmatched = (target.declared?.paths?.paths ?? []).map((one) => readPaths([one], 'paths'))
  }

  see({ cells }: Row): void {
    const cell = cells[this.#target.position]
    if (this.#unmatched.length === 0 || typeof cell !== 'string') return
    this.#hasDocuments = true
    this.#unmatched = this.#unmatched.filter((root) => !hasLeaf(cell, root))
  }

  get caveats(): Caveat[] {
    const { table, column } = this.#target.place
    return (this.#hasDocuments ? this.#unmatched : []).map(({ paths }) => ({
      code: 'PATH_UNMATCHED',
      message: `No document that was read from ${table}.${column} has a value at "${paths}". If some should, the path is misspelt, and their secrets are not encrypted.`,
    }))
  }
}
