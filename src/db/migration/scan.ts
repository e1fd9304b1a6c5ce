import { readOptions } from '../../arguments.js'
import type { Envelope } from '../../envelope/envelope.js'
import { inspect, isEnvelope } from '../../envelope/inspect.js'
import { readValue } from '../../envelope/payload.js'
import { decodeStored, formOf, type Stored } from '../../envelope/text-form.js'
import type { KeyringCore } from '../../keyring/core.js'
import { coreOf } from '../../keyring/keyring.js'
import { liveKeys } from '../../keyring/live-keys.js'
import type { HeldSecret } from '../../keyring/secret.js'
import { isStale } from '../../keyring/staleness.js'
import type { Keyring } from '../../keyring/types.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import type { Task } from '../../task.js'
import { COLUMN_OPTIONS, type ColumnOptions, readNames } from '../column-options.js'
import { type Row, withTable } from '../table.js'
import { Binding, type BindingOptions } from './binding.js'
import {
  asProblem,
  type FailureOptions,
  Failures,
  NOT_STORED_DATA,
  type Problem,
  type RowFailure,
} from './failures.js'
import {
  type CheckIndex,
  type IndexCheck,
  type IndexOptions,
  readIndexColumn,
} from './index-column.js'
import { suspicionOf } from './suspicion.js'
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

export interface ScanReport {
  rows: number
  nulls: number
  groups: ScanGroup[]
  /** Readable rows that `migrate` would rewrite. */
  stale: number
  unreadable: number
  failures: RowFailure[]
  /** Whether tags were checked. */
  verified: boolean
  /** The keyring's old secrets that no row needs. Empty if a row is unreadable, or for part of a table. */
  unusedKeys: { keyIndex: number; keyId: string | undefined }[]
}

interface Finding {
  readonly format: string
  readonly suite?: number | undefined
  readonly keyId?: string | undefined
  readonly secret?: HeldSecret
  readonly isStale?: boolean
  readonly index?: IndexCheck | undefined
  readonly problem?: Problem | undefined
}

function ofEnvelope(core: KeyringCore, envelope: Envelope, secret: HeldSecret): Finding {
  const { suite, keyId } = envelope
  return {
    format: 'everseal',
    suite: suite.id,
    keyId,
    secret,
    isStale: isStale(core, envelope, secret, { limits: HIGHEST_LIMITS }),
  }
}

function ofUnreadable(value: Stored, problem: Problem): Finding {
  try {
    const { suite, keyId } = inspect(value)
    return { format: 'everseal', suite, keyId, problem }
  } catch {
    return { format: 'unknown', problem }
  }
}

function* examine(
  core: KeyringCore,
  binding: Binding | undefined,
  checkIndex: CheckIndex | undefined,
  row: Row,
): Task<Finding> {
  const { key, value } = row
  if (value == null) return { format: 'unknown', problem: NOT_STORED_DATA }
  const { limits } = core.policy
  try {
    const form = formOf(value)
    if (binding === undefined && form !== undefined && isEnvelope(value)) {
      const envelope = core.policy.admit(decodeStored(value, form))
      return ofEnvelope(core, envelope, (yield* core.finder.find(envelope, limits)).secret)
    }
    const opened = yield* core.open(
      value,
      { context: binding?.contextOf(key) ?? [], limits },
      readValue,
    )
    const found: Finding =
      'envelope' in opened
        ? ofEnvelope(core, opened.envelope, opened.secret)
        : { format: opened.format, isStale: true, problem: suspicionOf(opened) }
    const index = checkIndex?.(opened.value, row.index)
    return { ...found, index, problem: found.problem ?? index?.problem }
  } catch (error) {
    core.checkAlive()
    return ofUnreadable(value, asProblem(error))
  }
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

  await withTable(given.db, readNames(given, indexColumn?.name), true, async (table) => {
    binding?.check(table.shape)
    const checkIndex = indexColumn?.checker(table.shape)
    for await (const batch of walk(table)) {
      core.checkAlive()
      const rows = batch.filter(({ value }) => value !== null)
      const findings = await Promise.all(
        rows.map((row) => core.runAsync(examine(core, binding, checkIndex, row))),
      )
      for (const [i, row] of rows.entries()) tally(row, findings[i] as Finding)
      counts.rows += batch.length
      counts.nulls += batch.length - rows.length
    }
  })

  const used = new Set([...groups.values()].map(({ keyIndex }) => keyIndex))
  const unused = core.secrets
    .map(({ id }, keyIndex) => ({ keyIndex, keyId: id }))
    .filter(
      ({ keyIndex }) =>
        keyIndex > 0 && !used.has(keyIndex) && !usedByIndex.has(core.secrets[keyIndex]),
    )
  const isWhole =
    (options.shard?.count ?? 1) === 1 && !options.range?.after && !options.range?.through
  return {
    ...counts,
    groups: [...groups.values()].sort((a, b) => b.rows - a.rows),
    unreadable: failures.count,
    failures: failures.listed,
    verified: binding !== undefined,
    unusedKeys: isWhole && failures.count === 0 ? unused : [],
  }
}
