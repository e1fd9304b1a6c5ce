// Goes through tables in batches, in constant memory.
import { setTimeout as sleep } from 'node:timers/promises'
import { readCallback, readInteger, readOptions, readSignal } from '../../arguments.js'
import type { KeyRange, PrimaryKey, Row, Table } from '../../stores/store.js'
import { type Given, readRange, type TableRange } from './options.js'
import { type Caveat, sumOf } from './report.js'
import type { Target } from './target.js'

export interface WalkOptions {
  /** The most rows to handle at once. The default is 1,000. */
  batchSize?: number | undefined
  /** Limits the speed, to spare a busy database. By default there is no limit. */
  rowsPerSecond?: number | undefined
  /** Takes only the rows of one range from `splitRanges`. */
  range?: TableRange | undefined
  /**
   * Takes only a share of the rows, chosen by a hash of their primary keys, so that several
   * machines can divide the work.
   */
  shard?:
    | {
        /** Which share to take, from 0 to `count` − 1. */
        index: number
        /** How many shares there are. */
        count: number
      }
    | undefined
  /**
   * Stops the work after the current batch, or in a few seconds if the server does not answer. The
   * call then rejects with the signal's reason. A connection that you passed stays open, with the
   * job's rollback queued ahead of your next statement.
   */
  signal?: AbortSignal | undefined
  /** Is called after each batch. */
  onProgress?: ((progress: RowProgress) => void) | undefined
}

/** How far the work has come, over all its tables. */
interface RowProgress {
  /** How many rows have been passed so far, including those of other shards. */
  rows: number
  /** How many rows there are to pass in all. */
  totalRows: number
  /** With declared columns, this is the table that is being read. */
  table?: string
}

export const WALK_OPTIONS = ['batchSize', 'rowsPerSecond', 'range', 'shard', 'signal', 'onProgress']

export const FIRST_BATCH = 100
// Batches shrink to keep near this, so that a slow KDF does not part a row's read from its write for long.
const BATCH_MS = 3000
/** After a slower batch nothing is done ahead, since slow work would make a write hold its locks longer. */
const QUICK_BATCH_MS = 250

/**
 * Shards go by hash and not by range: processes that start at different times would split a changing
 * table at different keys, and miss the rows between. This is FNV-1a, and must never change.
 */
function shardOf(key: PrimaryKey, count: number): number {
  const text = JSON.stringify(key)
  let hash = 0x811c9dc5
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  return ((hash ^ (hash >>> 16)) >>> 0) % count
}

export interface Batch {
  readonly rows: Row[]
  /** With those of other shards. */
  readonly passed: number
  /** Reads a later batch's rows now, as the same array that it will have. Undefined if they should wait. */
  peek(distance: 1 | 2): Promise<Row[] | undefined>
}

type Page = Omit<Batch, 'peek'>

export interface Walk {
  readonly target: Target
  readonly range: KeyRange
  /** Whether it is neither a range nor a shard. */
  readonly isWhole: boolean
  batches(): AsyncGenerator<Batch>
}

/** Checks the options at once. It gives a walk for each table, and they report their progress as one. */
export function readWalks(given: WalkOptions): (targets: readonly Target[]) => Promise<Walk[]> {
  const rate = readInteger(
    given.rowsPerSecond ?? Number.MAX_SAFE_INTEGER,
    'rowsPerSecond',
    1,
    Number.MAX_SAFE_INTEGER,
  )
  const largest = Math.min(rate, readInteger(given.batchSize ?? 1000, 'batchSize', 1, 100_000))
  const { after: first, through } = readRange(given.range)
  const range = { after: first, through }
  const shard = readOptions(given.shard ?? { index: 0, count: 1 }, ['index', 'count'], 'shard')
  const count = readInteger(shard.count, 'shard.count', 1, 2 ** 16)
  const index = readInteger(shard.index, 'shard.index', 0, count - 1)
  const signal = readSignal(given.signal)
  const onProgress = readCallback(given.onProgress, 'onProgress')

  async function* batches(table: Table, onPassed: (rows: number) => void): AsyncGenerator<Batch> {
    let { after } = range
    let size = Math.min(FIRST_BATCH, largest)
    const ahead: Page[] = []
    let mayPeek = false

    async function read(): Promise<Page> {
      const page = await table.page({ ...range, after }, size)
      after = page.at(-1)?.key ?? after
      const own = count === 1 ? page : page.filter(({ key }) => shardOf(key, count) === index)
      return { rows: own, passed: page.length }
    }

    async function peek(distance: number): Promise<Row[] | undefined> {
      if (!mayPeek) return undefined
      if (ahead.length === distance - 1) {
        const page = await read()
        // Rows may yet be added after the last.
        if (page.passed > 0) ahead.push(page)
      }
      return ahead[distance - 1]?.rows
    }

    for (let rows = 0; ; ) {
      signal?.throwIfAborted()
      const started = performance.now()
      const { rows: own, passed } = ahead.shift() ?? (await read())
      if (passed === 0) return
      yield { rows: own, passed, peek }

      rows += passed
      onPassed(rows)
      const elapsed = performance.now() - started
      const growth = Math.min(4, BATCH_MS / elapsed)
      size = Math.min(largest, Math.max(1, Math.floor(passed * growth)))
      mayPeek = elapsed < QUICK_BATCH_MS && given.rowsPerSecond === undefined
      const pause = (1000 * own.length) / rate - elapsed
      if (pause > 0) await sleep(pause, undefined, { signal }).catch(() => {})
    }
  }

  const isWhole = count === 1 && !range.after && !range.through
  return async (targets) => {
    const sizes: { rows: number }[] = []
    for (const { table } of targets) sizes.push({ rows: onProgress ? await table.count(range) : 0 })
    return targets.map((target, i) => {
      const { table } = target
      const own = sizes[i] as { rows: number }
      function report(passed: number): void {
        own.rows = Math.max(own.rows, passed)
        const rows = sumOf(sizes.slice(0, i), 'rows') + passed
        onProgress?.({ rows, totalRows: sumOf(sizes, 'rows'), table: table.place.table })
      }
      return { target, range, isWhole, batches: () => batches(table, report) }
    })
  }
}

/** The options of a job on one column, whose progress names no table. */
export function withoutTableInProgress(given: Given): Given {
  const onProgress = readCallback(given.onProgress as WalkOptions['onProgress'], 'onProgress')
  if (onProgress === undefined) return given
  return {
    ...given,
    onProgress: ({ rows, totalRows }: RowProgress) => onProgress({ rows, totalRows }),
  }
}

/** A mistyped value in `where` would look like a job well done. A shard or a range may well be empty. */
export function noMatch({ target, isWhole }: Walk, rows: number): Caveat | false {
  const { name, where } = target.job
  if (where === undefined || !isWhole || rows > 0) return false
  return {
    code: 'NO_MATCH',
    message: `No row of ${name.table} matches the filter. Check the values in where (--where).`,
  }
}
