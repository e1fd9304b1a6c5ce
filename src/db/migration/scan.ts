import { readOptions } from '../../arguments.js'
import { coreOf } from '../../keyring/keyring.js'
import { liveKeys } from '../../keyring/live-keys.js'
import type { HeldSecret } from '../../keyring/secret.js'
import type { Keyring } from '../../keyring/types.js'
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
  const core = coreOf(given.keyring)
  const binding =
    given.context === undefined && !given.bindRow && !given.index ? undefined : new Binding(given)
  const indexColumn = readIndexColumn(given.index, options.keyring, given.context)
  const usedByIndex = new Set<HeldSecret | undefined>()
  const walk = readWalk(given)
  const failures = new Failures(given)
  const groups = new Map<string, ScanGroup>()
  const counts = { rows: 0, nulls: 0, stale: 0 }

  function tally(
    { key }: Row,
    { format, suite, keyId, secret, isStale, index, problem }: Finding,
  ): void {
    const position = core.secrets.indexOf(secret as HeldSecret)
    const name = [format, suite, keyId, position].join(' ')
    const group = groups.get(name) ?? {
      format,
      suite,
      keyId,
      keyIndex: position < 0 ? undefined : position,
      rows: 0,
      unreadable: 0,
    }
    groups.set(name, group)
    group.rows++
    if (index) usedByIndex.add(liveKeys(core)[index.keyPosition])
    if (problem === undefined) counts.stale += Number(isStale || (index?.keyPosition ?? 0) !== 0)
    else {
      group.unreadable++
      failures.add(key, problem)
    }
  }

  async function read({ table, index }: Target): Promise<number> {
    const checkIndex = indexColumn?.checker(index)
    for await (const { rows: batch } of walk.batches(table)) {
      core.checkAlive()
      const rows = batch.filter(({ cells }) => cells[0] !== null)
      const findings = await Promise.all(
        rows.map((row) => core.runAsync(examine(core, binding, checkIndex, row))),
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
  const doubt = gap ?? (failures.count > 0 ? noProof('UNREADABLE_ROWS') : undefined)

  const used = new Set([...groups.values()].map(({ keyIndex }) => keyIndex))
  const unused = core.secrets
    .map(({ id }, keyIndex) => ({ keyIndex, keyId: id }))
    .filter(
      ({ keyIndex }) =>
        keyIndex > 0 && !used.has(keyIndex) && !usedByIndex.has(core.secrets[keyIndex]),
    )
  return {
    ...place,
    ...counts,
    groups: [...groups.values()].sort((a, b) => b.rows - a.rows),
    unreadable: failures.count,
    failures: failures.listed,
    verified: binding !== undefined,
    unusedKeys: doubt ? [] : unused,
    noProof: doubt,
  }
}
