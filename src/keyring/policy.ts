// Which suites a keyring reads, and which suite and cost it writes.

import { readList } from '../arguments.js'
import { Envelope } from '../envelope/envelope.js'
import type { Decoded } from '../envelope/text-form.js'
import { EversealError, invalidArgument } from '../errors.js'
import { readCost } from '../kdf/cost.js'
import type { CostValues } from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import { DEFAULT_SUITE } from '../suites/registry.js'
import { isAsymmetric, type SecretKind, type WorkingSuite } from '../suites/suite.js'
import { BUILT_IN_SUITES, isCustomRow, type SuiteTable } from '../suites/table.js'
import type { HeldSecret } from './secret.js'

/** What to write. A suite without a slow KDF has an empty cost. */
export interface Target {
  readonly suite: WorkingSuite
  readonly cost: CostValues
}

const NO_COST: CostValues = {}

export class Policy {
  readonly suites: SuiteTable
  readonly limits: Limits
  readonly #accepted: ReadonlySet<WorkingSuite> | undefined
  readonly #writerKind: SecretKind | undefined
  /** What it writes unless a call says otherwise. Undefined for a keyring that only reads. */
  readonly usual: Target | undefined

  constructor(options: Readonly<Record<string, unknown>>, secrets: readonly HeldSecret[]) {
    const writerKind = secrets[0]?.kind
    const accept = readList(options.accept, 'accept')
    const rowsInPassing = [options.suite, ...accept].filter(isCustomRow)
    this.suites = BUILT_IN_SUITES.with([...readList(options.suites, 'suites'), ...rowsInPassing])
    this.limits = readLimits(options.limits, DEFAULT_LIMITS)
    this.#writerKind = writerKind

    if (options.accept !== undefined) {
      if (accept.length === 0) throw invalidArgument('accept must list at least one suite.')
      this.#accepted = new Set(accept.map((suite, i) => this.suites.find(suite, `accept[${i}]`)))
    }
    // Anyone can write to a public key. Beside secrets that prove who wrote, that needs consent.
    const resolves = options.resolveKey !== undefined
    const mayHoldPrivate = resolves || secrets.some(({ pair }) => pair?.isPrivate)
    const mayHoldOthers =
      (resolves && secrets.length === 0) || secrets.some(({ pair }) => pair === undefined)
    if (mayHoldPrivate && mayHoldOthers) {
      this.#accepted ??= new Set(this.suites.all.filter(({ secret }) => !isAsymmetric(secret)))
    }
    if (options.suite !== undefined || options.cost !== undefined) {
      this.usual = this.#choose(options.suite, options.cost, this.limits)
    } else if (writerKind !== undefined && this.accepts(this.#defaultSuite())) {
      this.usual = this.#choose(undefined, undefined, undefined)
    }
  }

  accepts(suite: WorkingSuite): boolean {
    return this.#accepted?.has(suite) ?? true
  }

  /** Parses an envelope that is about to be opened. */
  admit(decoded: Decoded): Envelope {
    const envelope = new Envelope(decoded, this.suites)
    const { suite } = envelope
    if (this.accepts(suite)) return envelope
    throw new EversealError(
      'UNSUPPORTED',
      `This keyring does not accept suite ${suite.id} (${suite.name}). Add it to "accept" to read it.` +
        (isAsymmetric(suite.secret) ? ' Mind that anyone with the public key can write it.' : ''),
    )
  }

  /** The usual suite if it is randomised, and otherwise the nearest one that is. */
  randomisedSuite(preferred?: WorkingSuite): number {
    const kind = this.#kindOfWriter()
    const choices = [this.usual?.suite, preferred, this.#defaultSuite(), ...this.suites.all]
    const found = choices.find(
      (suite) => suite?.secret === kind && !suite.deterministic && this.accepts(suite),
    )
    return (found ?? this.#defaultSuite()).id
  }

  /** What a call writes, given its own `suite` and `cost` options, if any. */
  target(suite: unknown, cost: unknown, limits: Limits): Target {
    const usual = suite === undefined && cost === undefined ? this.usual : undefined
    if (usual === undefined) return this.#choose(suite, cost, limits)
    usual.suite.passwordKdf?.checkCeiling(usual.cost, limits)
    return usual
  }

  /** Without `limits`, the default cost is taken unchecked: a low ceiling may be meant for reading. */
  #choose(reference: unknown, givenCost: unknown, limits: Limits | undefined): Target {
    const { usual } = this
    const suite =
      reference === undefined
        ? (usual?.suite ?? this.#defaultSuite())
        : this.suites.find(reference, 'suite')
    this.#checkWritable(suite)

    const kdf = suite.passwordKdf
    if (kdf === undefined && givenCost !== undefined) {
      throw invalidArgument(`cost applies to passwords, and suite ${suite.id} takes none.`)
    }
    const base = usual?.suite.passwordKdf === kdf ? usual?.cost : kdf?.defaultCost
    const cost = kdf && readCost(kdf, givenCost, base ?? NO_COST, limits ?? DEFAULT_LIMITS)
    const chosen = { suite, cost: cost ?? NO_COST }
    return usual !== undefined && nameOf(usual) === nameOf(chosen) ? usual : chosen
  }

  #defaultSuite(): WorkingSuite {
    return this.suites.find(DEFAULT_SUITE[this.#kindOfWriter()], 'suite')
  }

  #kindOfWriter(): SecretKind {
    if (this.#writerKind !== undefined) return this.#writerKind
    throw invalidArgument('This keyring has no key to write with. Put one first in "keys".')
  }

  #checkWritable(suite: WorkingSuite): void {
    const kind = this.#kindOfWriter()
    if (suite.secret !== kind) {
      const fitting = this.suites.all.filter((other) => other.secret === kind).map(({ id }) => id)
      throw invalidArgument(
        `Suite ${suite.id} takes a ${suite.secret}, but the secret that writes is a ${kind}. ` +
          `Choose one of the suites ${fitting.join(', ')}, or another secret.`,
      )
    }
    if (!this.accepts(suite)) {
      throw new EversealError(
        'UNSUPPORTED',
        `This keyring could not read suite ${suite.id} back. Add it to "accept", or set "suite".`,
      )
    }
  }
}

export function nameOf({ suite, cost }: Target): string {
  return [suite.id, ...Object.values(cost)].join()
}
