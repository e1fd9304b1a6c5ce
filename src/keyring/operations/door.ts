// What stands behind the door.
import { ChunkCipher } from '../../envelope/chunks.js'
import type { ContextParts } from '../../envelope/context.js'
import { checkSealable, sealAtOnce } from '../../envelope/crypt.js'
import { type Envelope, MAX_OVERHEAD } from '../../envelope/format.js'
import { decodeMetadata } from '../../envelope/metadata.js'
import { readValue, toPayload } from '../../envelope/payload.js'
import type { Output, Stored } from '../../envelope/stored.js'
import { advised } from '../../errors.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { allocate } from '../../platform/scratch.js'
import { DETERMINISTIC_SUITE } from '../../suites/registry.js'
import { andThen, immediately, runSync, type Task } from '../../task.js'
import { readEncryptOptions } from '../call-options.js'
import type { Core } from '../core.js'
import type { Door, KeyName, MacKey, Opening, Provenance } from '../door.js'
import type { KeyringState } from '../keyring.js'
import { MacKeys } from '../keys/mac-keys.js'
import { Writer } from '../keys/writer.js'
import type { HeldSecret } from '../secrets/secret.js'
import { isSameSecret, type Secrets } from '../secrets/secrets.js'
import { combine, readReaders, type Settings } from '../settings.js'
import { checkKey, isStale, randomisedSuite } from './staleness.js'
import {
  checkStreamable,
  contentsIn,
  contentsOf,
  readPlaintext,
  reseal,
  startStream,
} from './upgrade.js'
import { withParts } from './with-parts.js'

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

/** The keys that tokens and signatures may have been made with, the writer first. */
function liveKeys(core: Core): HeldSecret[] {
  core.checkAlive()
  const { writer, all } = core.secrets
  // A password's root changes with its salt and cost, so nothing stable can be derived from it.
  if (writer?.kind === 'key') return all.filter(({ kind }) => kind === 'key')
  const problem = 'Searching and signing need a keyring that writes with a key.'
  const text = 'Put a key from generateKey() first.'
  throw advised('INVALID_ARGUMENT', problem, { remedy: 'generate key', text })
}

function canReadBack({ writer, all }: Secrets): boolean {
  const opens = (secret: HeldSecret): boolean => secret.pair?.isPrivate !== false
  return writer !== undefined && all.some((one) => opens(one) && isSameSecret(one, writer))
}

function searchForms(core: Core, value: unknown, context: string, output: Output): Stored[] {
  const call = readEncryptOptions({ context, output, suite: DETERMINISTIC_SUITE }, core.policy)
  const payload = toPayload(value, call.limits)
  checkSealable(call.target.suite, payload, call)

  // The id is part of the stored form, and a raw key also opens what it wrote before it had one.
  const keys = liveKeys(core)
  const unnamed = keys.filter(({ isRaw, id }) => isRaw && id !== undefined)
  const isListed = (key: HeldSecret): boolean =>
    keys.some((other) => other.id === undefined && isSameSecret(other, key))
  const earlier = unnamed.filter((key) => !isListed(key)).map((key) => ({ ...key, id: undefined }))

  return [...keys, ...earlier].map((key) => {
    const writer = new Writer(key, call.target, core.settings.cache, 'keep')
    try {
      return sealAtOnce(runSync(writer.obtainKey(payload.length)), payload, call)
    } finally {
      writer.wipe()
    }
  })
}

const encrypt = (core: Core, value: unknown, options: unknown): Task<Stored> =>
  core.encrypt(value, options)

function beginStream(core: Core, options: unknown): ReturnType<Door['beginStream']> {
  const call = readEncryptOptions(options, core.policy)
  checkStreamable(call)
  return startStream(core, call)
}

export function createDoor(state: KeyringState): Door {
  const macKeys = new MacKeys(state.settings.cacheOptions)
  state.onDestroy(() => macKeys.wipe())
  return doorWith(state, macKeys, state.settings.readers)
}

function doorWith(state: KeyringState, macKeys: MacKeys, readers: Settings['readers']): Door {
  const { limits } = state.settings
  const legacy = combine(readers)
  return {
    limits,
    hasReaders: legacy !== undefined,
    hasResolver: state.settings.resolver !== undefined,
    withReaders: (more, name) => doorWith(state, macKeys, [...readReaders(more, name), ...readers]),
    checkAlive: () => state.coreAtHand.checkAlive(),
    run: (task) => state.run(task),

    hasReadKeys: () => state.hasReadKeys,
    keys: () => namesOf(state.coreAtHand.secrets),
    replaceKeys(keys, withheld) {
      state.replaceKeys(keys, withheld)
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

    encrypt: (value, options) => state.whenFresh(encrypt, value, options),

    decrypt(input, context, parts) {
      const open = (core: Core, input: unknown, context: ContextParts) =>
        core.open(input, { context, limits }, readValue, withParts(legacy, parts))
      const opening = state.whenFresh(open, input, context)
      return andThen(opening, (result) => {
        const { value } = result
        if (result.kind === 'envelope') return { value, format: 'everseal', isTyped: true }
        return { value, format: result.format, isTyped: result.isParsed }
      })
    },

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

    macKeys(purpose, scope) {
      const { core } = state
      const keys = liveKeys(core).map((key) => ({
        keyIndex: core.secrets.all.indexOf(key),
        keyId: key.id,
        mac(...parts: Uint8Array[]) {
          core.checkAlive()
          return macKeys.mac(key, purpose, scope, parts)
        },
      }))
      return keys as [MacKey, ...MacKey[]]
    },

    beginStream: (options) => state.whenFresh(beginStream, options),

    *openStream(head, call) {
      const core = yield* state.whenFresh(immediately)
      const space = allocate(Math.min(head.length, MAX_OVERHEAD))
      const envelope = core.admit(space, head.subarray(0, MAX_OVERHEAD), 'binary')
      const { suite, header, bodyStart } = envelope
      decodeMetadata(header.metadata)
      const { dataKey } = yield* core.finder.find(space, envelope, call.limits)
      const cipher = new ChunkCipher(suite, dataKey, space.view(0, bodyStart), call.context)
      return { bodyStart, cipher }
    },
  }
}
