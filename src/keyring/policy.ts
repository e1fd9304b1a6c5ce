// Which suites a keyring reads, and which suite and cost it writes.
import { advised, invalidArgument } from '../errors.js'
import { type CostValues, readCost } from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, type Limits } from '../limits.js'
import {
  DEFAULT_SUITE,
  findSuite,
  isAsymmetric,
  type SecretKind,
  type SuiteTable,
  type WorkingSuite,
} from '../suites/registry.js'
import type { Secrets } from './secrets.js'

export interface PolicySettings {
  readonly suites: SuiteTable
  readonly limits: Limits
  readonly accepted?: ReadonlySet<WorkingSuite> | undefined
  readonly suite?: unknown
  readonly cost?: unknown
}

/** What to write. A suite without a slow KDF has an empty cost. */
export interface Target {
  readonly suite: WorkingSuite
  readonly cost: CostValues
  /** The same for equal targets. */
  readonly name: string
}

/** Anyone can write to a public key. Beside secrets that prove who wrote, that needs consent. */
function acceptsPairsUnasked({ all }: Secrets, resolves: boolean): boolean {
  const mayHoldPrivate = resolves || all.some(({ pair }) => pair?.isPrivate)
  const mayHoldOthers = (resolves && all.length === 0) || all.some(({ pair }) => !pair)
  return !mayHoldPrivate || !mayHoldOthers
}

export class Policy {
  readonly suites: SuiteTable
  readonly limits: Limits
  /** What it writes unless a call says otherwise. Undefined for a keyring that only reads. */
  readonly usual: Target | undefined
  readonly #accepted: PolicySettings['accepted']
  readonly #acceptsPairs: boolean
  readonly #writerKind: SecretKind | undefined

  constructor(secrets: Secrets, settings: PolicySettings, resolves: boolean) {
    const { suite, cost } = settings
    this.suites = settings.suites
    this.limits = settings.limits
    this.#accepted = settings.accepted
    this.#acceptsPairs = acceptsPairsUnasked(secrets, resolves)
    this.#writerKind = secrets.writer?.kind
    if (suite !== undefined || cost !== undefined) {
      this.usual = this.#choose(suite, cost, this.limits)
    } else if (secrets.writer !== undefined && this.accepts(this.defaultSuite())) {
      // The default cost is not held to the keyring's ceilings yet: a low one may be meant for reading.
      this.usual = this.#choose(undefined, undefined, DEFAULT_LIMITS)
    }
  }

  accepts(suite: WorkingSuite): boolean {
    return this.#accepted?.has(suite) ?? (this.#acceptsPairs || !isAsymmetric(suite.secret))
  }

  checkReadable(suite: WorkingSuite): void {
    if (this.accepts(suite)) return
    const warning = isAsymmetric(suite.secret)
      ? ' Mind that anyone with the public key can write it.'
      : ''
    const problem = `This keyring does not accept suite ${suite.id} (${suite.name}).${warning}`
    const text = 'Add it to "accept" to read it.'
    throw advised('UNSUPPORTED', problem, { remedy: 'add suite', text })
  }

  /** What a call writes, given its own `suite` and `cost` options, if any. */
  target(suite: unknown, cost: unknown, limits: Limits): Target {
    const usual = suite === undefined && cost === undefined ? this.usual : undefined
    if (usual === undefined) return this.#choose(suite, cost, limits)
    usual.suite.passwordKdf?.checkCeiling(usual.cost, limits)
    return usual
  }

  /** For the kind of secret that writes. */
  defaultSuite(): WorkingSuite {
    if (this.#writerKind === undefined)
      throw invalidArgument('This keyring has no key to write with. Put one first in "keys".')
    return this.suites.get(DEFAULT_SUITE[this.#writerKind]) as WorkingSuite
  }

  #choose(reference: unknown, givenCost: unknown, limits: Limits): Target {
    const { usual } = this
    const suite =
      reference === undefined
        ? (usual?.suite ?? this.defaultSuite())
        : findSuite(this.suites, reference, 'suite')
    this.#checkWritable(suite)

    const kdf = suite.passwordKdf
    if (kdf === undefined && givenCost !== undefined) {
      throw invalidArgument(`cost applies to passwords, and suite ${suite.id} takes none.`)
    }
    const base = usual && usual.suite.passwordKdf === kdf ? usual.cost : kdf?.defaultCost
    if (kdf === undefined || base === undefined) return { suite, cost: {}, name: suite.name }
    const cost = readCost(kdf, givenCost, base, limits)
    return { suite, cost, name: [suite.name, ...Object.values(cost)].join() }
  }

  #checkWritable(suite: WorkingSuite): void {
    const kind = this.defaultSuite().secret
    if (suite.secret !== kind) {
      const fitting = [...this.suites.values()].filter((other) => other.secret === kind)
      throw invalidArgument(
        `Suite ${suite.id} takes a ${suite.secret}, but the secret that writes is a ${kind}. ` +
          `Choose one of the suites ${fitting.map(({ id }) => id).join(', ')}, or another secret.`,
      )
    }
    if (this.accepts(suite)) return
    const text = 'Add it to "accept", or set "suite".'
    const problem = `This keyring does not accept suite ${suite.id}, so it could not read back what it wrote.`
    throw advised('UNSUPPORTED', problem, { remedy: 'add suite', text })
  }
}
