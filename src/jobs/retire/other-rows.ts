// Lets a scan of one tenant's rows prove a key unused, by checking that its filter left out only
// values of other keyrings. Those cannot be decrypted, but each names its key, and
// its key check tells two keys with one id apart.
import { inspect, type Stored } from '../../envelope/index.js'
import type { Door } from '../../keyring/door.js'
import type { Row } from '../../stores/store.js'
import { declaredJob, type TableJob } from '../shared/job.js'
import type { Given } from '../shared/options.js'
import { bytesIn, piecesOf } from '../shared/pieces.js'
import type { Caveat } from '../shared/report.js'
import type { ColumnTarget, Target } from '../shared/target.js'
import type { Walk } from '../shared/walk.js'
import { type NoProof, noProof, type TableReader } from './proof.js'
import type { ColumnSearch } from './retiring-key.js'

export const OTHER_ROWS: Caveat = {
  code: 'OTHER_ROWS',
  message:
    'The rows outside the filter are under other keys. They were searched as they are stored, and not decrypted.',
}

/** The job's tables without their filters, if it is `where` alone that narrows it, and only by rows. */
export function unfiltered(tables: readonly TableJob[], given: Given): readonly TableJob[] {
  if (given.where === undefined || given.range !== undefined) return []
  const whole = declaredJob({ ...given, where: undefined }).tables
  return whole.length === tables.length ? whole : []
}

export class OtherRows {
  readonly #door: Door
  readonly #searchOf: (column: ColumnTarget) => ColumnSearch
  readonly #ownIds: ReadonlySet<string | undefined>
  /** As `resolveKey` may, and a key without an id. */
  readonly #opensOtherIds: boolean
  /** The cells that may be this keyring's, inside the filter and in the whole tables. */
  readonly #own = { inside: 0, whole: 0 }
  #hasRowsInside = false

  constructor(door: Door, searchOf: (column: ColumnTarget) => ColumnSearch) {
    this.#door = door
    this.#searchOf = searchOf
    this.#ownIds = new Set(door.keys().map(({ keyId }) => keyId))
    this.#opensOtherIds = door.hasResolver || this.#ownIds.has(undefined)
  }

  /** Once every row has been seen. */
  get doubt(): NoProof | undefined {
    const outside = this.#own.whole - this.#own.inside
    if (outside === 0) return this.#hasRowsInside ? undefined : noProof('EMPTY_TABLE')
    return {
      code: 'PART_OF_TABLE',
      message: `Of the values outside the filter, ${outside} may belong to this keyring. Migrate them, or scan all the data.`,
    }
  }

  async seeInside({ columns }: Target, rows: readonly Row[]): Promise<void> {
    this.#hasRowsInside ||= rows.length > 0
    for (const column of columns)
      for (const row of rows) if (await this.#mayBeOwn(column, row)) this.#own.inside++
  }

  /** For the walk of a table without its filter. */
  readerOf({ target: { table, columns }, batches }: Walk): TableReader {
    const read = async (): Promise<number> => {
      let seen = 0
      for await (const { rows } of batches()) {
        for (const row of rows) for (const column of columns) await this.#see(column, row)
        seen += rows.length
      }
      return seen
    }
    return { table, read }
  }

  async #see(column: ColumnTarget, row: Row): Promise<void> {
    const cell = row.cells[column.position]
    if (await this.#mayBeOwn(column, row)) this.#own.whole++
    else if (cell !== null) await this.#searchOf(column).add(bytesIn(cell))
  }

  async #mayBeOwn(column: ColumnTarget, row: Row): Promise<boolean> {
    try {
      for (const { stored } of piecesOf(column, row)) {
        const { keyId } = inspect(stored)
        if (keyId === undefined || this.#opensOtherIds) return true
        if (this.#ownIds.has(keyId) && !(await this.#isUnderAnotherKey(stored))) return true
      }
      return false
    } catch {
      // It is no envelope, so one of the keyring's readers may take it.
      return true
    }
  }

  #isUnderAnotherKey(stored: Stored): Promise<boolean> {
    return this.#door.run(this.#door.checkKey(stored)).then(
      () => false,
      (error) => error?.code === 'WRONG_KEY',
    )
  }
}
