// A collection as a table, in the order of `_id`. store.ts states the promises.
import { MAGIC_BASE64 } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import {
  type Change,
  type Column,
  isNative,
  type KeyColumn,
  type KeyRange,
  type Place,
  type PrimaryKey,
  type Row,
  type Sampling,
  type SwapResult,
  type Table,
  type TableOptions,
  type TableSchema,
  type Where,
} from '../store.js'
import type { Element } from './element.js'
import { Fields } from './fields.js'
import { arraysOf, checkPath } from './paths.js'
import { schemaOf } from './schema.js'
import type { Command, Server } from './server.js'
import { Swapper } from './swap.js'
import { BINARY_ENVELOPE, somewhere } from './validator.js'
import { boundIn, idIn, keyOf } from './values.js'

const BY_ID = { sort: { _id: 1 } }
const SAMPLED_PLACES = 32

const REMAINS =
  'MongoDB may keep the plaintext in its oplog, in the pre-images of change streams, in its journal, in free space of its files, and in backups. The oplog and the pre-images age out. To clear the files, sync each member anew, or dump a standalone server and restore it into an empty folder.'

const SHARDED = {
  code: 'NO_SNAPSHOT',
  message:
    'The database is a sharded cluster, in which everseal cannot prove that it has seen everything.',
} as const

/** Always under `$and`, so that other conditions can stand beside it. */
function filterOf(
  { values }: Server,
  where: Where | undefined,
  written: readonly string[],
): Command {
  if (where === undefined) return {}
  const conditions = Object.entries(where).map(([path, value]) => {
    checkPath(path)
    if (arraysOf(path) !== '' || written.includes(path))
      throw invalidArgument(
        `where cannot name "${path}", which is inside an array or is to be rewritten.`,
      )
    return { [path]: { $in: values.meaningsOf(value) } }
  })
  return { $and: conditions }
}

export class MongoTable implements Table {
  readonly place: Place
  readonly keys: readonly KeyColumn[]
  readonly rivalKeys = []
  readonly columns: readonly Column[]
  readonly limitation: Table['limitation']
  readonly remains = REMAINS
  readonly writeRefusal: string | undefined
  readonly #server: Server
  readonly #fields: Fields
  readonly #filter: Command
  readonly #options: TableOptions

  constructor(
    server: Server,
    table: string,
    written: readonly string[],
    options: TableOptions,
    writeRefusal: string | undefined,
  ) {
    const { watched = [], roles = [], where, anyType } = options
    this.#server = server
    this.#options = options
    this.#fields = new Fields(server.values, written, watched, roles)
    this.#filter = filterOf(server, where, anyType ? [] : written)
    this.place = { database: server.name, schema: server.name, table }
    this.limitation = server.kind === 'sharded' ? SHARDED : undefined
    this.writeRefusal = writeRefusal
    this.columns = this.#fields.paths.map((name) => ({
      ...{ name, output: 'text', width: Number.POSITIVE_INFINITY, isPadded: false },
      ...{ isLoose: true, isSchemaless: true, isBindable: true },
    }))
    const spell: KeyColumn['spell'] = (part) => {
      const text = server.values.idOf(boundIn([part]))
      if (text !== undefined) return text
      throw invalidArgument(
        'A value can be bound only to an _id that is text, an ObjectId, a UUID or an integer.',
      )
    }
    this.keys = [{ name: '_id', isBindable: true, spell }]
  }

  /** A plain `$gt` would see only the ids of one type. */
  #within({ after, through }: KeyRange): Command {
    const bound = (operator: string, key: PrimaryKey | undefined): Command[] =>
      key ? [{ [operator]: ['$_id', { $literal: this.#server.values.of(boundIn(key)) }] }] : []
    const bounds = [...bound('$gt', after), ...bound('$lte', through)]
    return { ...this.#filter, ...(bounds.length > 0 && { $expr: { $and: bounds } }) }
  }

  #rowOf(document: Element): Row {
    return { key: keyOf(document.get('_id') as Element), cells: this.#fields.cellsOf(document) }
  }

  #find(filter: Command, more: Command): Promise<Element[]> {
    const { projection } = this.#fields
    const command = { find: this.place.table, filter, projection, singleBatch: true, ...more }
    return this.#server.read(command).catch(this.#server.fail)
  }

  async page(range: KeyRange, limit: number): Promise<Row[]> {
    const found = await this.#find(this.#within(range), { ...BY_ID, limit, batchSize: limit })
    const rows = found.map((document) => this.#rowOf(document))
    // Only each shard keeps its own ids unique.
    if (rows.some(({ key }, i) => key[0] === (rows[i - 1]?.key ?? range.after)?.[0]))
      throw new EversealError(
        'DATABASE_ERROR',
        `Two documents of ${this.place.table} have the same _id. Give one of them another.`,
      )
    return rows
  }

  async row(key: PrimaryKey): Promise<Row | undefined> {
    const id = idIn(key)
    const found =
      id && (await this.#find({ ...this.#filter, _id: { $eq: this.#server.values.of(id) } }, {}))
    // An id that is merely equal, as 1 is to 1.0, belongs to another document.
    return found?.map((document) => this.#rowOf(document)).find((row) => row.key[0] === key[0])
  }

  /** A whole collection is counted without the index that pages go by. */
  async count(range: KeyRange): Promise<number> {
    const filter = this.#within(range)
    const hint = Object.keys(filter).length === 0 ? { $natural: 1 } : undefined
    return this.#server.count(this.place.table, filter, hint).catch(this.#server.fail)
  }

  async keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    const more = { ...BY_ID, skip: position - 1, limit: 1, projection: { _id: 1 } }
    const [found] = await this.#find(this.#within({ after }), more)
    return found && keyOf(found.get('_id') as Element)
  }

  async sampleEnvelopes(
    position: number,
    limit: number,
    { asLeaves, reach }: Sampling = {},
  ): Promise<Row[]> {
    const path = this.#fields.paths[position] as string
    // No filter can look for a leaf, wherever that may be.
    const looks = asLeaves ? [{ $ne: null }] : [{ $regex: `^${MAGIC_BASE64}` }, BINARY_ENVELOPE]
    const hasLeaf = ({ cells }: Row): boolean =>
      [cells[position]]
        .flat()
        .some((cell) => String(isNative(cell) ? cell.text : cell).includes(`"${MAGIC_BASE64}`))
    const rows = new Map<unknown, Row>()
    const take = async (order: number, most: number): Promise<void> => {
      const pipeline = [
        { $sort: { _id: order } },
        ...(reach ? [{ $limit: reach }] : []),
        { $match: { $or: looks.map((look) => somewhere(path, look)) } },
        ...(asLeaves ? [] : [{ $limit: limit }]),
        { $project: this.#fields.projection },
      ]
      for await (const batch of this.#server.batches({
        aggregate: this.place.table,
        pipeline,
        cursor: {},
      })) {
        for (const row of batch.map((document) => this.#rowOf(document))) {
          if (rows.size >= most) return
          if (!asLeaves || hasLeaf(row)) rows.set(row.key[0], row)
        }
      }
    }
    await take(1, limit / 2).catch(this.#server.fail)
    if (reach || rows.size >= limit / 2) await take(-1, limit).catch(this.#server.fail)
    return [...rows.values()]
  }

  async *samplePages(limit: number): AsyncIterable<Row[]> {
    const [server, { table }] = [this.#server, this.place]
    const { n } = await server.run({ count: table }).catch(server.fail)
    const size = Math.min(SAMPLED_PLACES - 1, Math.floor(n / limit))
    const pipeline = [{ $sample: { size } }, { $project: { _id: 1 } }, { $sort: { _id: 1 } }]
    const found =
      size > 0
        ? await server.read({ aggregate: table, pipeline, cursor: {} }).catch(server.fail)
        : []
    const cuts = found.map((document) => keyOf(document.get('_id') as Element))
    const ranges: KeyRange[] = [...cuts, undefined].map((through, i) => ({
      after: cuts[i - 1],
      through,
    }))
    for (let range = ranges.shift(); range; range = ranges.shift()) {
      const rows = await this.page(range, limit)
      if (rows.length === 0) continue
      ranges.push({ ...range, after: rows.at(-1)?.key })
      yield rows
    }
  }

  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    if (changes.length > 0 && this.writeRefusal) throw invalidArgument(this.writeRefusal)
    const swapper = new Swapper(
      this.#server,
      this.place.table,
      this.#fields,
      this.#filter,
      this.#options,
    )
    return swapper.swap(changes).catch(this.#server.fail)
  }

  schema(): Promise<TableSchema> {
    return schemaOf(this.#server, this.place.table, this.#options.roles ?? []).catch(
      this.#server.fail,
    )
  }
}
