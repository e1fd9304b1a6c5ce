// All that a database stored at one moment, and an account of whatever could not be read of it.
import type { Dialect, Watched } from '../dialect.js'
import { failInDatabase } from '../errors.js'
import type { Content, Gap, Listing, Relation } from './searcher.js'

/** `counted` is the number of rows in the whole relation. */
type Visit = (batch: Content[][], counted: number) => Promise<void>

/** Tells the database's failures from those of whoever visits the rows. Its message is the code. */
class ReadFailure extends Error {}

const nameOf = ({ place }: Relation): string => JSON.stringify([place.schema, place.table])

function gapAt({ place }: Relation, obstacle: Gap['obstacle'], errorCode?: string): Gap {
  return { obstacle, schema: place.schema, table: place.table, errorCode }
}

export class Inventory {
  /** Those that can be read, and could hold text or bytes. */
  readonly relations: readonly Relation[]
  readonly #dialect: Dialect
  readonly #schemas: readonly string[]
  readonly #listed: readonly Relation[]
  readonly #gaps = new Map<string, Gap>()

  static async take(dialect: Dialect, schemas: readonly string[]): Promise<Inventory> {
    const listing = await dialect.searcher.list(schemas).catch(failInDatabase)
    return new Inventory(dialect, schemas, listing)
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

  /**
   * Call it as a snapshot begins, and after it ends. No snapshot covers the catalogue's changes: a
   * table that was truncated, rewritten or swapped meanwhile can look empty.
   */
  async recheck(): Promise<void> {
    const listing = await this.#dialect.searcher.list(this.#schemas).catch(failInDatabase)
    this.#noteGapsOf(listing)
    const noteMissing = (these: readonly Relation[], from: readonly Relation[]): void => {
      const versions = new Map(from.map((relation) => [nameOf(relation), relation.version]))
      for (const relation of these)
        if (versions.get(nameOf(relation)) !== relation.version)
          this.#note(gapAt(relation, 'redefined'))
    }
    noteMissing(this.#listed, listing.relations)
    noteMissing(listing.relations, this.#listed)
  }

  /** Shows `visit` every row, or notes a gap. Call it only inside a snapshot. */
  async read(relation: Relation, visit: Visit): Promise<void> {
    const dialect = this.#dialect
    const failed = (error: unknown): never => {
      throw new ReadFailure(String((error as { code?: unknown })?.code ?? 'no code'))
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
      if (!isWhole) this.#note(gapAt(relation, 'miscounted'))
    } catch (error) {
      if (!(error instanceof ReadFailure)) throw error
      this.#note(gapAt(relation, 'failed', error.message))
    }
  }

  #noteGapsOf({ relations, gaps }: Listing): void {
    for (const gap of gaps) this.#note(gap)
    for (const relation of relations)
      if (relation.obstacle) this.#note(gapAt(relation, relation.obstacle))
  }

  #note(gap: Gap): void {
    this.#gaps.set(JSON.stringify([gap.obstacle, gap.schema, gap.table]), gap)
  }
}
