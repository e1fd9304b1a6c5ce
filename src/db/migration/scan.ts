import { readOptions } from '../../arguments.js'
import type { Keyring } from '../../keyring/door.js'
import { doorOf } from '../../keyring/door.js'
import { COLUMN_OPTIONS, type ColumnOptions, readNames } from '../column-options.js'
import type { Row } from '../store/rows.js'
import { withStore } from '../store/store.js'
import { Binding, type BindingOptions } from './binding.js'
import { examine, type Finding } from './examine.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { type IndexOptions, readIndexColumn } from './index-column.js'
import { type NoProof, noProof, readForProof } from './proof.js'
import { type ColumnPlace, openTarget, type Target } from './target.js'
import { readWalk, WALK_OPTIONS, type WalkOptions } from './walk.js'

/** Without a `context`, an envelope's key is checked and its tag is not. */
export interface ScanOptions
  extends ColumnOptions,
    Partial<BindingOptions>,
    WalkOptions,
    FailureOptions {
  keyring: Keyring
  /** A blind index, whose tokens need their key too. */
  index?: IndexOptions | undefined
}

export interface ScanGroup {
  /** `'everseal'`, a legacy format, or `'unknown'`. */
  format: string
  suite: number | undefined
  keyId: string | undefined
  /** The position in the keyring's `keys` of the secret that opens them. */
  keyIndex: number | undefined
  rows: number
  unreadable: number
}

export interface ScanReport extends ColumnPlace {
  rows: number
  nulls: number
  groups: ScanGroup[]
  /** Readable rows that `migrate` would rewrite. */
  stale: number
  unreadable: number
  failures: RowFailure[]
  /** Whether tags were checked. */
  verified: boolean
  /** The keyring's old secrets that no row needed, at one moment. Empty if there is `noProof`. */
  unusedKeys: { keyIndex: number; keyId: string | undefined }[]
  /** Why no key can be called unused, if that is so. */
  noProof: NoProof | undefined
}

/** Counts a column's rows by key, suite and format. It writes nothing. */
export async function scan(options: ScanOptions): Promise<ScanReport> {
  const given = readOptions(options, [
    ...COLUMN_OPTIONS,
    ...WALK_OPTIONS,
    'keyring',
    'context',
    'bindRow',
    'index',
    'onFailure',
  ])
  const door = doorOf(given.keyring)
  const keys = door.keys()
  const binding =
    given.context === undefined && !given.bindRow && !given.index ? undefined : new Binding(given)
  const indexColumn = readIndexColumn(given.index, options.keyring, given.context)
  const used = new Set<number | undefined>()
  const walk = readWalk(given)
  const failures = new Failures(given)
  const groups = new Map<string, ScanGroup>()
  const counts = { rows: 0, nulls: 0, stale: 0 }

  function tally(
    { key }: Row,
    { format, suite, keyId, key: author, isStale, index, problem }: Finding,
  ): void {
    const keyIndex = author?.keyIndex
    const name = [format, suite, keyId, keyIndex].join(' ')
    const group = groups.get(name) ?? {
      format,
      suite,
      keyId,
      keyIndex,
      rows: 0,
      unreadable: 0,
    }
    groups.set(name, group)
    group.rows++
    used.add(keyIndex).add(index && door.macKeys('index', '')[index.keyPosition]?.keyIndex)
    if (problem === undefined) counts.stale += Number(isStale || (index?.keyPosition ?? 0) !== 0)
    else {
      group.unreadable++
      failures.add(key, problem)
    }
  }

  async function read({ table, index }: Target): Promise<number> {
    const checkIndex = indexColumn?.checker(index)
    for await (const { rows: batch } of walk.batches(table)) {
      door.checkAlive()
      const rows = batch.filter(({ cells }) => cells[0] !== null)
      const findings = await Promise.all(
        rows.map((row) => door.run(examine(door, binding, checkIndex, row))),
      )
      for (const [i, row] of rows.entries()) tally(row, findings[i] as Finding)
      counts.rows += batch.length
      counts.nulls += batch.length - rows.length
    }
    return counts.rows
  }

  const names = readNames(given, indexColumn?.name)
  const [place, gap] = await withStore(given.db, 'read', async (store) => {
    const target = await openTarget(store, names)
    binding?.check(target.table.keys)
    return [target.place, await readForProof(store, target.table, walk.isWhole, () => read(target))]
  })
  let doubt = gap ?? (failures.count > 0 ? noProof('UNREADABLE_ROWS') : undefined)
  if (door.keys() !== keys) doubt ??= noProof('KEYS_CHANGED')
  const unused = keys.slice(1).filter(({ keyIndex }) => !used.has(keyIndex))
  return {
    ...place,
    ...counts,
    groups: [...groups.values()].sort((a, b) => b.rows - a.rows),
    unreadable: failures.count,
    failures: failures.listed,
    verified: binding !== undefined,
    unusedKeys: doubt ? [] : structuredClone(unused),
    noProof: doubt,
  }
}
