// All that a database stored at one moment, and an account of whatever could not be read of it.

import type { Dialect, Watched } from '../dialect.js'
import { codeOf, failInDatabase } from '../errors.js'
import type { Content, Gap, Inventory } from '../store.js'
import type { Listing, Obstacle, SqlRelation } from './searcher.js'

/** Tells the database's failures from those of whoever visits the rows. Its message is the code. */
class ReadFailure extends Error {}

const nameOf = ({ place }: SqlRelation): string => JSON.stringify([place.schema, place.table])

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
  miscounted: ['COUNT_DIFFERS', 'gave another number of rows than count(*) did.'],
  failed: ['READ_FAILED', 'could not be read.'],
}

export class SqlInventory implements Inventory {
  readonly relations: readonly SqlRelation[]
  readonly #dialect: Dialect
  readonly #schemas: readonly string[]
  readonly #listed: readonly SqlRelation[]
  readonly #gaps = new Map<string, Gap>()

  static async take(dialect: Dialect, schemas: readonly string[]): Promise<SqlInventory> {
    const listing = await dialect.searcher.list(schemas).catch(failInDatabase)
    return new SqlInventory(dialect, schemas, listing)
  }

  private constructor(dialect: Dialect, schemas: readonly string[], listing: Listing) {
    this.#dialect = dialect
    this.#schemas = schemas
    this.#listed = listing.relations
    this.relations = this.#listed.filter(({ obstacle, columns }) => !obstacle && columns.length > 0)
    this.#noteGapsOf(listing)
  }

  get watched(): Watched[] {
    return this.relations.map(({ place, source, changesIn }) => ({
      place,
      source: changesIn ?? source,
      limitation: undefined,
    }))
  }

  get gaps(): Gap[] {
    return [...this.#gaps.values()]
  }

  /** No snapshot covers the catalogue: a table that was truncated, rewritten or swapped meanwhile can look empty. */
  async recheck(): Promise<void> {
    const listing = await this.#dialect.searcher.list(this.#schemas).catch(failInDatabase)
    this.#noteGapsOf(listing)
    const noteMissing = (these: readonly SqlRelation[], from: readonly SqlRelation[]): void => {
      const versions = new Map(from.map((relation) => [nameOf(relation), relation.version]))
      for (const relation of these)
        if (versions.get(nameOf(relation)) !== relation.version)
          this.#note(relation.place, 'redefined')
    }
    noteMissing(this.#listed, listing.relations)
    noteMissing(listing.relations, this.#listed)
  }

  async read(relation: SqlRelation, visit: Parameters<Inventory['read']>[1]): Promise<void> {
    const dialect = this.#dialect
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
      const sql = `SELECT count(*) FROM ${relation.source} LIMIT 1`
      const counted = Number((await dialect.query({ sql, parameters: [] }).catch(failed))[0]?.[0])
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
      const isWhole = await (dialect.searcher.isolate?.(readsAll) ?? readsAll())
      if (!isWhole) this.#note(relation.place, 'miscounted')
    } catch (error) {
      if (!(error instanceof ReadFailure)) throw error
      this.#note(relation.place, 'failed', error.message)
    }
  }

  #noteGapsOf({ relations, partlyHidden = [] }: Listing): void {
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
