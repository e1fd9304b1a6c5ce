// The one way into a keyring for the layers above it. No key comes out of it, and whatever it
// returns is the caller's own, to hold across any wait or callback.
import { isRecord } from '../arguments.js'
import { ChunkCipher } from '../envelope/chunks.js'
import type { ContextParts } from '../envelope/context.js'
import type { UnsealOptions } from '../envelope/crypt.js'
import { type Envelope, MAX_OVERHEAD } from '../envelope/format.js'
import { decodeMetadata, readValue } from '../envelope/payload.js'
import type { Output, Stored } from '../envelope/stored.js'
import { EversealError, invalidArgument } from '../errors.js'
import { HIGHEST_LIMITS, type Limits } from '../limits.js'
import { allocate } from '../platform/index.js'
import type { Suite } from '../suites/registry.js'
import { andThen, immediately, type Task } from '../task.js'
import { type Core, readEncryptOptions } from './core.js'
import { createKeyring, type Keeper, type KeyringState, type Refreshing, STATE } from './keyring.js'
import {
  type ClaimBlob,
  type Claims,
  type CombinableReader,
  combine,
  type LegacyParts,
  type LegacyResult,
  readReaders,
} from './legacy-hook.js'
import { checkKey } from './operations.js'
import { type GivenSecrets, type HeldSecret, isSameSecret, type Secrets } from './secrets.js'
import { indexKeysNamed, liveKeys, MacKeys, type MacPurpose, searchForms } from './tokens.js'
import type { EncryptOptions, Keyring, Secret } from './types.js'
import {
  type Contents,
  checkStreamable,
  contentsIn,
  contentsOf,
  isStale,
  type ResealOptions,
  randomisedSuite,
  readPlaintext,
  reseal,
  startStream,
} from './upgrade.js'
import type { Usage } from './usage.js'

export { DECRYPT_OPTIONS, readDecryptOptions } from './core.js'
export { generateKey, isPem, readNewId, splitKeyTexts, unquote } from './key-text.js'
export {
  type ClaimBlob,
  type Claims,
  COMBINE,
  type Combine,
  type LegacyParts,
  type LegacyReader,
  type LegacyResult,
  type LegacyTools,
  type LegacyWriter,
  WRITER,
} from './legacy-hook.js'
export type { DecryptOptions, Encrypted, EncryptOptions, Keyring, KeyringOptions } from './types.js'
export type { ChunkCipher, Contents, Keeper, Refreshing, Secret, UnsealOptions }
export { createKeyring }

/** Stands for one of the keyring's secrets, for as long as its list of secrets is not replaced. */
export interface KeyName {
  readonly keyIndex: number
  readonly keyId: string | undefined
}

/** What the key check shows of an envelope. */
export interface Provenance {
  readonly suite: number
  /** As the envelope has it. */
  readonly keyId: string | undefined
  /** Undefined for a key from `resolveKey`. */
  readonly key: KeyName | undefined
  /** False for a suite that anyone with the public key can write. */
  readonly isAuthenticated: boolean
  /** Whether the keyring would write it differently today. */
  readonly isStale: boolean
}

export interface Decryption {
  readonly value: unknown
  /** `'everseal'`, or that of a legacy reader. */
  readonly format: string
  /** False where a legacy reader gave text or bytes, which may be the spelling of a value. */
  readonly isTyped: boolean
}

export interface Resealing extends ResealOptions {
  readonly suite?: number | undefined
}

export interface MacKey extends KeyName {
  mac(...parts: Uint8Array[]): Uint8Array
}

/** Where a method takes a `suite`, it stands in for the keyring's own. */
export interface Door {
  readonly limits: Limits
  readonly hasReaders: boolean
  /** A column's own come first. */
  readonly readers: readonly CombinableReader[]
  readonly hasResolver: boolean
  /** Counts the legacy reads, and the failures of `encrypt` and `decrypt`. Other failures are their caller's to count. */
  readonly usage: Usage
  /** A door to the same keys that tries these readers too. `argument` names them in an error. */
  withReaders(readers: unknown, argument: string, usage?: Usage): Door
  checkAlive(): void
  /** Runs one of the tasks below, and ends it if the keyring is destroyed meanwhile. */
  run<T>(task: Task<T>): Promise<T>

  /** False while `keys` is a function that nothing has needed yet. Any other method here calls it. */
  hasReadKeys(): boolean
  /** The secrets in their order. It is the same array until they are replaced. */
  keys(): readonly KeyName[]
  /** The ids of the keys that only make tokens. */
  indexKeyIds(): string[]
  /** `withheld` says, by their ids, why some keys that once were there are not. */
  replaceKeys(keys: unknown, more?: Partial<Omit<GivenSecrets, 'keys'>>): void
  /** Undefined unless the keyring is a keyset's. */
  readonly keeper: Keeper | undefined
  setKeeper(keeper: Keeper): void
  onDestroy(wipe: () => void): void
  /** False if it writes to a public key whose private half it lacks. */
  canReadBack(): boolean
  /** The suite that would be written. It throws if that is not possible. */
  suiteFor(suite?: unknown): Suite
  /** The usual suite if it is randomised, and otherwise the nearest one that is. */
  randomisedSuite(): number

  /** As the keyring's own. */
  encrypt(value: unknown, options: EncryptOptions): Task<Stored>
  /** Here and in `open`, legacy readers get a value that has `parts` in one record with them. */
  decrypt(input: unknown, context: ContextParts, parts?: LegacyParts): Task<Decryption>
  /**
   * A quicker start on many values of one context. It opens the short envelopes of epochs that it has
   * seen, and gives undefined for whatever needs `decrypt`, a failure included.
   */
  decryptKnown(inputs: readonly unknown[], context: ContextParts): unknown[]
  /** As `decrypt`, for a legacy form that was only just made. It must not make its reader look used. */
  readBack(stored: Stored): Task<Decryption>

  /** Finds an envelope's key, and leaves its tag unchecked. */
  checkKey(stored: Stored): Task<Provenance>
  open(stored: Stored, call: UnsealOptions, suite?: number, parts?: LegacyParts): Task<Opening>
  /** The same contents, with another value in them. */
  withValue(contents: Contents, value: unknown): Contents
  /** Encrypts again what was opened, keeping its type, metadata and padded length. */
  reseal(contents: Contents, how: Resealing): Task<Stored>

  /** Each form that a deterministic field may have stored the value in, the writer's first. */
  searchForms(value: unknown, label: string, output: Output): Stored[]
  /** One for each key, the writer's first. An `indexKey` stands in for them all, and its `keyIndex` is -1. */
  macKeys(purpose: MacPurpose, scope: string, indexKey?: string): readonly [MacKey, ...MacKey[]]

  /** Checks the options of `encrypt` at once. The task gives all that precedes the first chunk. */
  beginStream(options: unknown): Task<{ preamble: Uint8Array; cipher: ChunkCipher }>
  /** For the binary stream that begins with `head`. */
  openStream(
    head: Uint8Array,
    call: UnsealOptions,
  ): Task<{ bodyStart: number; cipher: ChunkCipher }>
}

export type Opening =
  | ({ readonly kind: 'envelope'; readonly contents: Contents } & Provenance)
  | ({ readonly contents: Contents } & Omit<LegacyResult, 'value' | 'authenticated'>)

export function isKeyring(value: unknown): value is Keyring {
  return isRecord(value) && STATE in value
}

const doors = new WeakMap<Keyring, Door>()

export function doorOf(keyring: unknown): Door {
  if (!isKeyring(keyring))
    throw invalidArgument('keyring must come from createKeyring(), in this version of everseal.')
  const known = doors.get(keyring)
  if (known !== undefined) return known
  const state = (keyring as never as { [STATE](): KeyringState })[STATE]()
  const macKeys = new MacKeys(state.settings.cacheOptions)
  state.onDestroy(() => macKeys.wipe())
  const door = doorWith(state, macKeys, state.settings.readers)
  doors.set(keyring, door)
  return door
}

/** A keyring, or one secret that stands for a keyring of it. */
export type KeyringOrSecret = Keyring | Secret

export function doorFor(given: KeyringOrSecret): Door {
  const isKeyringLike = isRecord(given) && 'encrypt' in given
  return doorOf(isKeyringLike ? given : createKeyring({ keys: [given as Secret] }))
}

function doorWith(
  state: KeyringState,
  macKeys: MacKeys,
  readers: readonly CombinableReader[],
  usage: Usage = state.settings.usage,
): Door {
  const { limits } = state.settings
  const uncounted = combine(readers)
  const legacy = usage.counting(uncounted, readers)

  function decrypt(input: unknown, context: ContextParts, claim?: ClaimBlob): Task<Decryption> {
    const open = (core: Core, input: unknown, context: ContextParts) =>
      core.open(input, { context, limits }, readValue, claim)
    return andThen(state.whenFresh(open, input, context), (result) => {
      const { value } = result
      if (result.kind === 'envelope') return { value, format: 'everseal', isTyped: true }
      return { value, format: result.format, isTyped: result.isParsed }
    })
  }

  return {
    limits,
    hasReaders: legacy !== undefined,
    readers,
    hasResolver: state.settings.resolver !== undefined,
    usage,
    withReaders: (more, name, counter = usage) =>
      doorWith(state, macKeys, [...readReaders(more, name), ...readers], counter),
    checkAlive: () => state.coreAtHand.checkAlive(),
    run: (task) => state.run(task),

    hasReadKeys: () => state.hasReadKeys,
    keys: () => namesOf(state.coreAtHand.secrets),
    indexKeyIds: () => state.coreAtHand.secrets.indexKeys.map(({ id }) => id as string),
    replaceKeys(keys, more) {
      state.replaceKeys({ indexKeys: [], ...more, keys })
      macKeys.wipe()
    },
    get keeper() {
      return state.keeper
    },
    setKeeper(keeper) {
      state.keeper = keeper
    },
    onDestroy: (wipe) => state.onDestroy(wipe),
    canReadBack: () => canReadBack(state.coreAtHand.secrets),
    suiteFor: (suite) => state.policy.target(suite, undefined, limits).suite,
    randomisedSuite: () => randomisedSuite(state.policy),

    encrypt: (value, options) => usage.watch(() => state.whenFresh(encrypt, value, options)),
    decrypt: (input, context, parts) =>
      usage.watch(() => decrypt(input, context, withParts(legacy, parts))),
    decryptKnown(inputs, context) {
      try {
        return state.core.openKnown(inputs, { context, limits })
      } catch {
        return []
      }
    },
    readBack: (stored) => decrypt(stored, [], uncounted),

    *checkKey(stored) {
      const core = yield* state.whenFresh(immediately)
      return provenanceOf(core, yield* checkKey(core, stored, limits))
    },

    open(stored, call, suite, parts) {
      const open = (core: Core, stored: Stored): Task<Opening> =>
        andThen(core.open(stored, call, readPlaintext, withParts(legacy, parts)), (result) => {
          const contents = contentsIn(result, call.limits)
          if (result.kind === 'legacy') {
            const { format, isKeyProven, isParsed } = result
            return { kind: 'legacy', contents, format, isKeyProven, isParsed }
          }
          // Spelt out, as V8 is slow to add properties to a spread, and a migration does this twice a row.
          const {
            suite: id,
            keyId,
            key,
            isAuthenticated,
            isStale,
          } = provenanceOf(core, result, suite)
          return { kind: 'envelope', contents, suite: id, keyId, key, isAuthenticated, isStale }
        })
      return state.whenFresh(open, stored)
    },

    withValue: ({ envelope }, value) => contentsOf(value, envelope, limits),
    reseal: (contents, how) => reseal(state.core, contents, { suite: how.suite, limits }, how),

    searchForms: (value, label, output) => searchForms(state.core, value, label, output),

    macKeys(purpose, scope, indexKey) {
      const { core } = state
      const secrets = indexKey === undefined ? liveKeys(core) : indexKeysNamed(core, indexKey)
      const keys = secrets.map((key) => ({
        keyIndex: core.secrets.all.indexOf(key),
        keyId: key.id,
        mac(...parts: Uint8Array[]) {
          core.checkAlive()
          return macKeys.mac(key, purpose, scope, parts)
        },
      }))
      return keys as [MacKey, ...MacKey[]]
    },

    beginStream(options) {
      try {
        return state.whenFresh(beginStream, options)
      } catch (error) {
        // There is no stream yet that could count it.
        return usage.fail(error)
      }
    },

    *openStream(head, call) {
      const core = yield* state.whenFresh(immediately)
      const space = allocate(Math.min(head.length, MAX_OVERHEAD))
      const envelope = core.admit(space, head.subarray(0, MAX_OVERHEAD), 'binary')
      const { suite, header, bodyStart } = envelope
      decodeMetadata(header.metadata)
      const { dataKey, author } = yield* core.finder.find(space, envelope, call.limits)
      const cipher = new ChunkCipher(suite, dataKey, space.view(0, bodyStart), call.context)
      state.settings.usage.read(author, envelope)
      return { bodyStart, cipher }
    },
  }
}

const names = new WeakMap<Secrets, readonly KeyName[]>()

function namesOf(secrets: Secrets): readonly KeyName[] {
  const known =
    names.get(secrets) ?? secrets.all.map(({ id }, keyIndex) => ({ keyIndex, keyId: id }))
  names.set(secrets, known)
  return known
}

function provenanceOf(
  core: Core,
  { envelope, author }: { envelope: Envelope; author: HeldSecret },
  suite?: number,
): Provenance {
  return {
    suite: envelope.suite.id,
    keyId: envelope.header.keyId,
    key: namesOf(core.secrets)[core.secrets.all.indexOf(author)],
    isAuthenticated: author.pair === undefined,
    // The question is what the keyring would write, which a call's ceilings have no say in.
    isStale: isStale(core, envelope, author, { suite, limits: HIGHEST_LIMITS }),
  }
}

function canReadBack({ writer, all }: Secrets): boolean {
  const opens = (secret: HeldSecret): boolean => secret.pair?.isPrivate !== false
  return writer !== undefined && all.some((one) => opens(one) && isSameSecret(one, writer))
}

const encrypt = (core: Core, value: unknown, options: unknown): Task<Stored> =>
  core.encrypt(value, options)

function beginStream(core: Core, options: unknown): ReturnType<Door['beginStream']> {
  const call = readEncryptOptions(options, core.policy)
  checkStreamable(call)
  return startStream(core, call)
}

/** Shows the readers `{ value, ...parts }`. Without the parts beside it, a value could be read wrongly. */
function withParts(
  legacy: ClaimBlob | undefined,
  parts: LegacyParts | undefined,
): ClaimBlob | undefined {
  if (parts === undefined) return legacy
  return (value, nearMisses) => {
    const claims = legacy?.({ value, ...parts }, nearMisses)
    // Writers such as attr_encrypted store an empty value as it is, beside the IV of an earlier one.
    const alone = (value as Stored).length === 0 ? legacy?.(value) : undefined
    if (claims && alone) return either(claims, alone)
    nearMisses?.push(
      `No legacy reader takes it with its parts (${Object.keys(parts).join(', ')}). Check that they have the names that its reader knows, or add a functionReader().`,
    )
    return claims ?? alone
  }
}

function either(first: Claims, second: Claims): Claims {
  return {
    ...first,
    *open(tools) {
      try {
        return yield* first.open(tools)
      } catch (error) {
        if (!(error instanceof EversealError) || error.code !== 'AUTH_FAILED') throw error
        return yield* second.open(tools)
      }
    },
  }
}
