// Encrypting and decrypting under one list of secrets. Every other operation is built on these steps.
import { isBytes, isRecord, readOptions } from '../arguments.js'
import { readContext, readNewContext } from '../envelope/context.js'
import {
  checkSealable,
  messageScratch,
  type SealOptions,
  seal,
  type UnsealOptions,
  unseal,
} from '../envelope/crypt.js'
import { type Envelope, readEnvelope } from '../envelope/format.js'
import {
  decodeMetadata,
  encodeMetadata,
  type Payload,
  type PayloadReader,
  paddedLength,
  readPad,
  readValue,
  toPayload,
  wipePayload,
} from '../envelope/payload.js'
import {
  decodeInto,
  type Form,
  formOf,
  formOfCell,
  notAnEnvelope,
  readOutput,
  readStored,
  roomFor,
  type Stored,
} from '../envelope/stored.js'
import { invalidArgument } from '../errors.js'
import type { KeyCache } from '../kdf/cache.js'
import { checkMessageSize, type Limits, readLimits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import type { Workspace } from '../platform/index.js'
import { andThen, immediately, type Task } from '../task.js'
import { type FoundKey, KeyFinder, type Retention, Writer } from './data-keys.js'
import { type EnvelopeResult, FastPath, type Last } from './fast-path.js'
import type { ClaimBlob, Claims, LegacyParts, LegacyResult } from './legacy-hook.js'
import { Policy, type PolicySettings, type Target } from './policy.js'
import type { Resolver } from './resolver.js'
import { type HeldSecret, type Secrets, wipeSecret } from './secrets.js'
import type { Usage } from './usage.js'

export interface CoreSettings extends PolicySettings {
  readonly cache: KeyCache
  /** For the writer's root. Only a cache of the keyring's own allows `pin`. */
  readonly retention: Retention
  readonly legacy?: ClaimBlob | undefined
  readonly resolver?: Resolver | undefined
  readonly usage?: Usage
}

/** Bounds what a stream of distinct per-call costs can leave behind. */
const MAX_WRITERS = 32

export function failAsDestroyed(): never {
  throw invalidArgument('This keyring was destroyed. Create a new one.')
}

export class Core {
  readonly secrets: Secrets
  readonly policy: Policy
  readonly settings: CoreSettings
  readonly finder: KeyFinder
  /** Throws if nothing new may come to need the key that writes. */
  readonly checkWrite: () => void
  /** Deterministic, one for each key that a search covers. The first search makes them. */
  searchWriters: readonly Writer[] | undefined
  readonly #fastPath: FastPath
  readonly #writers = new Map<string, Writer>()
  #usualWriter: Writer | undefined
  #isWiped = false

  constructor(secrets: Secrets, settings: CoreSettings, checkWrite = (): void => {}) {
    this.secrets = secrets
    this.checkWrite = checkWrite
    this.policy = new Policy(secrets, settings, settings.resolver !== undefined)
    this.settings = settings
    this.finder = new KeyFinder(secrets, settings.cache, settings.resolver)
    this.#fastPath = new FastPath(settings.cache)
  }

  /** Checked after every wait too, since the keys may have been wiped in the meantime. */
  readonly checkAlive = (): void => {
    if (this.#isWiped) failAsDestroyed()
  }

  encrypt(value: unknown, options: unknown): Task<Stored> {
    const call = readEncryptOptions(options, this.policy)
    const payload = toPayload(value, call.limits)
    return payload.type === 'value' ? this.#sealAndWipe(payload, call) : this.seal(payload, call)
  }

  decrypt(input: unknown, options: unknown): Task<unknown> {
    const call = readDecryptOptions(options, this.policy.limits)
    return andThen(this.open(input, call, readValue), ({ value }) => value)
  }

  seal(payload: Payload, call: EncryptCall): Task<Stored> {
    this.checkAlive()
    this.checkWrite()
    checkSealable(call.target.suite, payload, call)
    const length = paddedLength(payload.length, call.pad)
    const writer = this.writerFor(call.target)
    const key = writer.keyFor(length)
    const task = key
      ? seal(key, payload, call)
      : this.#sealWithNewKey(writer, length, payload, call)
    return andThen(task, this.#counted)
  }

  readonly #counted = (stored: Stored): Stored => {
    this.settings.usage?.wrote(this.secrets)
    return stored
  };

  *#sealAndWipe(payload: Payload, call: EncryptCall): Task<Stored> {
    try {
      return yield* this.seal(payload, call)
    } finally {
      wipePayload(payload)
    }
  }

  *#sealWithNewKey(
    writer: Writer,
    length: number,
    payload: Payload,
    call: EncryptCall,
  ): Task<Stored> {
    // The caller may change its bytes while we wait for the key.
    const copy = { ...payload, data: isBytes(payload.data) ? copyOf(payload.data) : payload.data }
    try {
      return yield* seal(yield* writer.obtainKey(length), copy, call)
    } finally {
      wipePayload(copy)
    }
  }

  open<T>(
    input: unknown,
    call: UnsealOptions,
    read: PayloadReader<T>,
    legacy = this.settings.legacy,
  ): Task<EnvelopeResult<T> | LegacyResult> {
    const { limits } = call
    const blob = this.readBlob(input, limits, legacy)
    const form = isRecord(blob) ? undefined : formOf(blob)
    if (form === undefined)
      return this.claims(blob, legacy).open({ limits, cache: this.settings.cache })
    const result = this.#fastPath.open(blob as Stored, form, call, read)
    if (result === undefined) return this.#findAndOpen(blob as Stored, form, call, read, legacy)
    this.settings.usage?.read(result.author, result.envelope)
    return immediately(result)
  }

  /** The values of those inputs that the fast path opens. The others are undefined, for `open` to deal with. */
  openKnown(inputs: readonly unknown[], call: UnsealOptions): unknown[] {
    this.checkAlive()
    const last: Last = {}
    return inputs.map((input) => {
      const form = formOfCell(input)
      try {
        const result = form && this.#fastPath.open(input as Stored, form, call, readValue, last)
        if (result) this.settings.usage?.read(result.author, result.envelope)
        return result?.value
      } catch {
        return undefined
      }
    })
  }

  *#findAndOpen<T>(
    stored: Stored,
    form: Form,
    { context, limits }: UnsealOptions,
    read: PayloadReader<T>,
    legacy: ClaimBlob | undefined,
  ): Task<EnvelopeResult<T> | LegacyResult> {
    const space = messageScratch.take(roomFor(stored, form))
    let key: FoundKey | undefined
    try {
      const envelope = this.admit(space, stored, form)
      checkMessageSize(envelope.paddedLength, limits)
      key = yield* this.finder.find(space, envelope, limits)
      // A resolved key is left out, as it would then never expire.
      if (this.secrets.all.includes(key.author))
        this.#fastPath.remember(space, envelope, key, limits)
      const value = yield* unseal({ space, envelope, dataKey: key.dataKey, context, limits, read })
      const metadata = decodeMetadata(envelope.header.metadata)
      this.settings.usage?.read(key.author, envelope)
      return { kind: 'envelope', value, envelope, author: key.author, metadata }
    } catch (error) {
      if (key !== undefined) throw error
      // A legacy blob can begin with our magic by chance. Only a tag is proof enough of that.
      this.checkAlive()
      const claims = legacy?.(stored)
      const result = claims && (yield* claims.openByTag({ limits, cache: this.settings.cache }))
      if (result === undefined) throw error
      return result
    } finally {
      messageScratch.release(space)
    }
  }

  /** Decodes an envelope into `space`, and checks its suite against the policy. */
  admit(space: Workspace, stored: Stored, form: Form): Envelope {
    this.checkAlive()
    const envelope = readEnvelope(space.bytes, decodeInto(space, stored, form), this.policy.suites)
    this.policy.checkReadable(envelope.suite)
    return envelope
  }

  /** With legacy readers, input may be a record, and may be looked at again after a wait. */
  readBlob(input: unknown, limits: Limits, legacy = this.settings.legacy): Stored | LegacyParts {
    this.checkAlive()
    if (legacy === undefined) return readStored(input, limits)
    if (isRecord(input)) return input
    const stored = readStored(input, limits)
    return isBytes(stored) ? copyOf(stored) : stored
  }

  /** Throws if no legacy reader knows the blob. */
  claims(blob: Stored | LegacyParts, legacy = this.settings.legacy): Claims {
    const nearMisses: string[] = []
    const claims = legacy?.(blob, nearMisses)
    if (claims !== undefined) return claims
    throw notAnEnvelope(isRecord(blob) ? undefined : blob, nearMisses[0])
  }

  /** The policy gives out a target only where there is a secret to write with. */
  writerFor(target: Target): Writer {
    const { usual } = this.policy
    const { cache, retention } = this.settings
    const secret = this.secrets.writer as HeldSecret
    if (usual !== undefined && target.name === usual.name) {
      this.#usualWriter ??= new Writer(secret, usual, cache, retention)
      return this.#usualWriter
    }
    const known = this.#writers.get(target.name)
    if (known !== undefined) return known
    const writer = new Writer(secret, target, cache, 'keep')
    this.#writers.set(target.name, writer)
    // The oldest is dropped unwiped, as a call may still be waiting on it.
    const [oldest] = this.#writers.keys()
    if (this.#writers.size > MAX_WRITERS) this.#writers.delete(oldest as string)
    return writer
  }

  /** Wipes the secrets and what writes with them. The cache is its owner's to clear. */
  wipe(): void {
    this.#isWiped = true
    for (const secret of [...this.secrets.all, ...this.secrets.indexKeys]) wipeSecret(secret)
    const writers = [this.#usualWriter, ...this.#writers.values(), ...(this.searchWriters ?? [])]
    for (const writer of writers) writer?.wipe()
  }
}

export interface EncryptCall extends SealOptions {
  readonly target: Target
}

export const DECRYPT_OPTIONS = ['context', 'limits']
const ENCRYPT_OPTIONS = ['context', 'output', 'suite', 'cost', 'pad', 'metadata', 'limits']

export function readDecryptOptions(
  options: unknown,
  usualLimits: Limits,
  known = DECRYPT_OPTIONS,
): UnsealOptions {
  const given = readOptions(options, known)
  return { context: readContext(given.context), limits: readLimits(given.limits, usualLimits) }
}

export function readEncryptOptions(options: unknown, policy: Policy): EncryptCall {
  const given = readOptions(options, ENCRYPT_OPTIONS)
  const limits = readLimits(given.limits, policy.limits)
  return {
    context: readNewContext(given.context),
    limits,
    output: readOutput(given.output),
    pad: readPad(given.pad),
    metadata: encodeMetadata(given.metadata),
    target: policy.target(given.suite, given.cost, limits),
  }
}
