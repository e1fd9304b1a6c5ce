// Which of a keyring's secrets is to be retired, and which rows hold something that needs it.

import { Buffer } from 'node:buffer'
import { isKeyId } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Door, KeyName, MacKey } from '../../keyring/door.js'
import { equalBytes } from '../../platform/bytes.js'
import type { Content } from '../../stores/store.js'
import { BUILT_IN_SUITES, isAsymmetric } from '../../suites/registry.js'
import { type EnvelopeTrace, standInFor, type Trace, Tracer } from './traces.js'

/** `maybe` is for what names no key of the keyring's, and cannot be checked. */
export type Verdict = 'yes' | 'maybe' | 'no'

/** Stands where a tenant's id would, for the declaration's own keyring. No id is empty. */
export const OWN = ''

/** Those whose retiring key something may need. */
export type Needers = readonly (readonly [owner: string, verdict: 'yes' | 'maybe'])[]

export interface Judge {
  whoNeeds(trace: Trace): Promise<Needers>
}

const BY_POSITION = /^keys\[(0|[1-9]\d{0,8})\]$/
const REMEMBERED_HEADERS = 1024

export function remember<T>(verdicts: Map<string, T>, header: string, verdict: T): void {
  if (verdicts.size === REMEMBERED_HEADERS) verdicts.clear()
  // A copy, as a slice of a string would keep the whole cell in memory.
  verdicts.set(Buffer.from(header, 'latin1').toString('latin1'), verdict)
}

function macKeysOf(door: Door): readonly MacKey[] {
  try {
    return door.macKeys('index', '')
  } catch {
    // The keyring does not write with a key.
    door.checkAlive()
    return []
  }
}

/** One secret can be listed twice: as the halves of a pair, or with and without an id. */
function withTwins(door: Door, named: KeyName, macKeys: readonly MacKey[]): KeyName[] {
  const markOf = ({ keyIndex }: KeyName): Uint8Array | undefined =>
    macKeys.find((key) => key.keyIndex === keyIndex)?.mac()
  const mark = markOf(named)
  return door.keys().filter((key) => {
    if (key === named || (key.keyId !== undefined && key.keyId === named.keyId)) return true
    const other = mark && markOf(key)
    return mark !== undefined && other !== undefined && equalBytes(mark, other)
  })
}

export class RetiringKey implements Judge {
  /** As it was given: an id, or `keys[N]`. */
  readonly name: string
  readonly #door: Door
  /** Where it stands in the keyring, which may be nowhere. */
  readonly #entries: readonly KeyName[]
  readonly #isSymmetric: boolean
  readonly #isAmongOthers: boolean
  /** A failed check is not cached by the keyring, and may have cost a slow KDF. */
  readonly #verdicts = new Map<string, Verdict>()

  /** With `isAmongOthers`, other keyrings write to the database too, and one may use the same id. */
  constructor(door: Door, given: unknown, isAmongOthers: boolean) {
    const position = typeof given === 'string' ? BY_POSITION.exec(given)?.[1] : undefined
    if (position === undefined && !isKeyId(given)) {
      throw invalidArgument(
        "retire must be a key's id, or keys[N] for a key without one. Never pass the key itself.",
      )
    }
    const keys = door.keys()
    const named = position ? keys[Number(position)] : keys.find(({ keyId }) => keyId === given)
    const macKeys = macKeysOf(door)
    this.name = given as string
    this.#door = door
    this.#isAmongOthers = isAmongOthers
    this.#entries = named ? withTwins(door, named, macKeys) : []
    this.#isSymmetric = macKeys.some(({ keyIndex }) => this.isAt(keyIndex))
  }

  get isKnown(): boolean {
    return this.#entries.length > 0 || this.#door.indexKeyIds().includes(this.name)
  }

  isAt(keyIndex: number | undefined): boolean {
    return this.#entries.some((entry) => entry.keyIndex === keyIndex)
  }

  hasId(id: string | undefined): boolean {
    return id !== undefined && (id === this.name || this.#entries.some(({ keyId }) => keyId === id))
  }

  async whoNeeds(trace: Trace): Promise<Needers> {
    const verdict = await this.isNeededBy(trace)
    return verdict === 'no' ? [] : [[OWN, verdict]]
  }

  /** It answers at once unless there is a key check to make. */
  isNeededBy(trace: Trace): Verdict | Promise<Verdict> {
    const { keyId } = trace
    if (this.hasId(keyId)) {
      const canTell = this.#isAmongOthers && this.#isSymmetric && trace.kind === 'envelope'
      return canTell && trace.header !== undefined ? this.#verdictOn(trace, trace.header) : 'yes'
    }
    const takesOtherIds = this.#entries.some((entry) => entry.keyId === undefined)
    if (this.#entries.length === 0 || (keyId !== undefined && !takesOtherIds)) return 'no'
    // A signature cannot be checked without the data that it signs.
    if (trace.kind === 'signature')
      return keyId !== undefined && this.#door.keys().some((key) => key.keyId === keyId)
        ? 'no'
        : 'maybe'
    return trace.header === undefined ? 'no' : this.#verdictOn(trace, trace.header)
  }

  #verdictOn(trace: EnvelopeTrace, header: string): Verdict | Promise<Verdict> {
    return this.#verdicts.get(header) ?? this.#check(trace, header)
  }

  async #check({ suite }: EnvelopeTrace, header: string): Promise<Verdict> {
    const door = this.#door
    const standIn = standInFor(header)
    const verdict = await door.run(door.checkKey(standIn)).then(
      ({ key }): Verdict => (this.isAt(key?.keyIndex) ? 'yes' : 'no'),
      (error) => this.#afterFailure(error, suite),
    )
    remember(this.#verdicts, header, verdict)
    return verdict
  }

  #afterFailure(error: unknown, suite: number): Verdict {
    this.#door.checkAlive()
    if (!(error instanceof EversealError)) throw error
    if (error.code === 'MALFORMED') return 'no'
    if (error.code !== 'WRONG_KEY' && error.code !== 'UNKNOWN_KEY') return 'maybe'
    // If the keyring has only the public half, the key was never tried.
    const needsPair = isAsymmetric(BUILT_IN_SUITES.get(suite)?.secret ?? 'key')
    return needsPair && !this.#isSymmetric ? 'maybe' : 'no'
  }
}

/** How many rows hold something of one kind, and whether at least one of them is certain. */
type Finds = Map<Trace['kind'], { rows: number; isCertain: boolean }>

/** Searches the rows of one column, and counts those in which something needs a key. */
export class ColumnSearch {
  /** By the owner of that key. */
  readonly finds = new Map<string, Finds>()
  readonly #judge: Judge
  readonly #signal: AbortSignal | undefined

  constructor(judge: Judge, signal: AbortSignal | undefined) {
    this.#judge = judge
    this.#signal = signal
  }

  /** `stretches` of bytes, whole or in pieces, are all of one row. */
  async add(stretches: readonly NonNullable<Content>[]): Promise<void> {
    const counted = new Set<object>()
    for (const stretch of stretches) {
      const tracer = new Tracer()
      if (stretch instanceof Uint8Array) await this.#count(tracer.tracesIn(stretch), counted)
      else for await (const piece of stretch) await this.#count(tracer.tracesIn(piece), counted)
    }
  }

  async #count(traces: Iterable<Trace>, counted: Set<object>): Promise<void> {
    this.#signal?.throwIfAborted()
    for (const trace of traces) {
      for (const [owner, verdict] of await this.#judge.whoNeeds(trace)) {
        const finds: Finds = this.finds.get(owner) ?? new Map()
        const find = finds.get(trace.kind) ?? { rows: 0, isCertain: false }
        this.finds.set(owner, finds.set(trace.kind, find))
        if (!counted.has(find)) find.rows++
        counted.add(find)
        find.isCertain ||= verdict === 'yes'
      }
    }
  }
}
