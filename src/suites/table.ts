import { isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { defineSuite, type SuiteDefinition } from './define.js'
import { FIRST_CUSTOM_SUITE, suites } from './registry.js'
import { assembleSuite, type Suite, type WorkingSuite } from './suite.js'

function isSame(a: Suite, b: Partial<Suite>): boolean {
  return a.id === b.id && a.kdf === b.kdf && a.cipher === b.cipher && a.tagLength === b.tagLength
}

/** Whether a suite reference is the row of a custom suite, rather than a byte or a name. */
export function isCustomRow(reference: unknown): boolean {
  return isRecord(reference) && Number(reference.id) >= FIRST_CUSTOM_SUITE
}

/** The suites that one keyring knows. */
export class SuiteTable {
  readonly all: readonly WorkingSuite[]
  readonly #byId: (WorkingSuite | undefined)[] = new Array(256).fill(undefined)

  constructor(all: readonly WorkingSuite[]) {
    this.all = all
    for (const suite of all) this.#byId[suite.id] = suite
  }

  get(id: number): WorkingSuite | undefined {
    return this.#byId[id]
  }

  /** Looks up what a caller gave as `argument`. */
  find(reference: unknown, argument: string): WorkingSuite {
    const found = this.all.find((suite) =>
      isRecord(reference)
        ? isSame(suite, reference)
        : suite.id === reference || suite.name === reference,
    )
    if (found !== undefined) return found
    const known = this.all.map((suite) => `${suite.id} (${suite.name})`).join(', ')
    throw invalidArgument(
      `${argument} must be one of: ${known}. Pass a suite of your own to createKeyring in "suites".`,
    )
  }

  with(custom: readonly unknown[]): SuiteTable {
    if (custom.length === 0) return this
    const all = [...this.all]
    for (const suite of custom.map((row) => defineSuite(row as SuiteDefinition))) {
      const rival = all.find((other) => other.id === suite.id || other.name === suite.name)
      if (rival === undefined) all.push(assembleSuite(suite))
      else if (!isSame(rival, suite)) {
        throw invalidArgument(`Two different suites share the byte or name of suite ${suite.id}.`)
      }
    }
    return new SuiteTable(all)
  }
}

export const BUILT_IN_SUITES = new SuiteTable(suites.map(assembleSuite))
