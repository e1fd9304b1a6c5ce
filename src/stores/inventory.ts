// Reading everything that a database stores, with an account of whatever could not be read.
import { codeOf, failInDatabase } from './sql/errors.js'
import type { Content, Gap, Inventory, OpenTransactions, Relation } from './store.js'

/** Why something cannot be seen. */
export type Obstacle =
  | 'no permission'
  | 'hidden tables'
  | 'row security'
  | 'foreign'
  | 'unpopulated'
  | 'temporary'
  | 'no snapshots'
  | 'redefined'
  | 'miscounted'
  | 'failed'

export interface Listed extends Relation {
  /** Changes whenever the table is replaced or altered. */
  readonly version: string
  readonly obstacle: Obstacle | undefined
  /** In batches of bounded size, with a cell for each of `columns`. */
  rows(): AsyncIterable<Content[][]>
}

export interface Listing<R> {
  readonly relations: readonly R[]
  /** The schemas that may have tables or columns which this user is not shown. */
  readonly partlyHidden?: readonly string[]
}

interface Catalogue<R> {
  list(): Promise<Listing<R>>
  count(relation: R): Promise<number>
  /** Runs the reading of one relation, so that its failure does not end the snapshot. */
  readonly isolate?: (<T>(read: () => Promise<T>) => Promise<T>) | undefined
}

/** `list` gives an id and a name for each transaction. Those that begin later are not waited for. */
export async function* whileOpen(
  list: () => Promise<unknown[][]>,
  isPrepared = false,
): AsyncGenerator<OpenTransactions> {
  for (let open = await list(); open.length > 0; ) {
    yield { names: open.map(([, name]) => String(name)), isPrepared }
    const ids = new Set((await list()).map(([id]) => id))
    open = open.filter(([id]) => ids.has(id))
  }
}

/** Tells the database's failures from those of whoever visits the rows. Its message is the code. */
class ReadFailure extends Error {}

const nameOf = ({ place }: Listed): string => JSON.stringify([place.schema, place.table])

const BY_OBSTACLE: Record<Obstacle, readonly [code: Gap['code'], predicate: string]> = {
  'no permission': [
    'NO_PERMISSION',
    'may not be read. Grant SELECT on it, and USAGE on its schema.',
  ],
  'hidden tables': [
    'NO_PERMISSION',
    'may have tables or columns that are hidden from this user. Grant SELECT on the whole of it.',
  ],
  'row security': [
    'ROW_SECURITY',
    'has row-level security, which could hide rows. Connect as a role that bypasses it.',
  ],
  foreign: ['FOREIGN_TABLE', 'is a foreign table, whose rows no snapshot of this database covers.'],
  unpopulated: ['UNPOPULATED', 'is a materialised view that is not populated. Refresh it.'],
  temporary: [
    'TEMPORARY_TABLE',
    'is a temporary table of another session. Scan again when it is gone.',
  ],
  'no snapshots': [
    'NO_SNAPSHOT',
    'has an engine that cannot show all rows as of one moment. Convert it to InnoDB.',
  ],
  redefined: ['TABLE_CHANGED', 'was created, altered or dropped during the scan. Scan again.'],
  miscounted: ['COUNT_DIFFERS', 'gave another number of rows than the database counted.'],
  failed: ['READ_FAILED', 'could not be read.'],
}

export class ListedInventory<R extends Listed> implements Inventory {
  readonly relations: readonly R[]
  readonly #catalogue: Catalogue<R>
  readonly #listed: readonly R[]
  readonly #gaps = new Map<string, Gap>()

  constructor(catalogue: Catalogue<R>, listing: Listing<R>) {
    this.#catalogue = catalogue
    this.#listed = listing.relations
    this.relations = this.#listed.filter(({ obstacle, columns }) => !obstacle && columns.length > 0)
    this.#noteGapsOf(listing)
  }

  get gaps(): Gap[] {
    return [...this.#gaps.values()]
  }

  /** No snapshot covers the catalogue: a table that was truncated, rewritten or swapped meanwhile can look empty. */
  async recheck(): Promise<void> {
    const listing = await this.#catalogue.list().catch(failInDatabase)
    this.#noteGapsOf(listing)
    const noteMissing = (these: readonly Listed[], from: readonly Listed[]): void => {
      const versions = new Map(from.map((relation) => [nameOf(relation), relation.version]))
      for (const relation of these)
        if (versions.get(nameOf(relation)) !== relation.version)
          this.#note(relation.place, 'redefined')
    }
    noteMissing(this.#listed, listing.relations)
    noteMissing(listing.relations, this.#listed)
  }

  async read(relation: R, visit: Parameters<Inventory['read']>[1]): Promise<void> {
    const catalogue = this.#catalogue
    const failed = (error: unknown): never => {
      throw new ReadFailure(codeOf(error))
    }
    async function* guarded<T>(source: AsyncIterable<T>): AsyncGenerator<T> {
      try {
        yield* source
      } catch (error) {
        failed(error)
      }
    }
    const guard = (cell: Content): Content =>
      cell === null || cell instanceof Uint8Array ? cell : guarded(cell)

    async function readsAll(): Promise<boolean> {
      const counted = await catalogue.count(relation).catch(failed)
      let unread = counted
      for await (const batch of guarded(relation.rows())) {
        await visit(
          batch.map((cells) => cells.map(guard)),
          counted,
        )
        unread -= batch.length
      }
      return unread === 0
    }

    try {
      const isWhole = await (catalogue.isolate?.(readsAll) ?? readsAll())
      if (!isWhole) this.#note(relation.place, 'miscounted')
    } catch (error) {
      if (!(error instanceof ReadFailure)) throw error
      this.#note(relation.place, 'failed', error.message)
    }
  }

  #noteGapsOf({ relations, partlyHidden = [] }: Listing<R>): void {
    for (const schema of partlyHidden) this.#note({ schema }, 'hidden tables')
    for (const { place, obstacle } of relations) if (obstacle) this.#note(place, obstacle)
  }

  #note(
    { schema, table }: { schema: string; table?: string },
    obstacle: Obstacle,
    errorCode?: string,
  ): void {
    const [code, predicate] = BY_OBSTACLE[obstacle]
    const subject = table === undefined ? `The database ${schema}` : `${schema}.${table}`
    const message = `${subject} ${predicate}${errorCode ? ` The reason given: ${errorCode}.` : ''}`
    this.#gaps.set(JSON.stringify([obstacle, schema, table]), { code, schema, table, message })
  }
}
