// Lets a scan of one tenant's rows prove a key unused, by checking that its filter left out only
// values of other keyrings. Those cannot be decrypted, but each names its key, and
// its key check tells two keys with one id apart.
import { Buffer } from 'node:buffer'
import { inspect, type Stored } from '../../envelope/index.js'
import type { Door } from '../../keyring/door.js'
import type { Row } from '../../stores/store.js'
import type { Caveat } from '../migration/caveats.js'
import { type NoProof, noProof, type TableReader } from '../migration/proof.js'
import { piecesOf } from '../migration/read.js'
import type { ColumnTarget, Target } from '../migration/target.js'
import type { Walk } from '../migration/walk.js'
import type { Retirement } from './retirement.js'

export const OTHER_ROWS: Caveat = {
  code: 'OTHER_ROWS',
  message:
    'The rows outside the filter are under other keys. They were searched as they are stored, and not decrypted.',
}

export class OtherRows {
  readonly #door: Door
  readonly #retirement: Retirement
  readonly #ownIds: ReadonlySet<string | undefined>
  /** As `resolveKey` may, and a key without an id. */
  readonly #opensOtherIds: boolean
  /** The cells that may be this keyring's, inside the filter and in the whole tables. */
  readonly #own = { inside: 0, whole: 0 }
  #hasRowsInside = false

  constructor(door: Door, retirement: Retirement) {
    this.#door = door
    this.#retirement = retirement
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

  /** `target` has no filter. */
  readerOf({ table, columns }: Target, walk: Walk): TableReader {
    const read = async (): Promise<number> => {
      let seen = 0
      for await (const { rows } of walk.batches(table)) {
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
    else if (cell !== null)
      await this.#retirement.holdingsIn(column).add([Buffer.from(cell as string | Uint8Array)])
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
