// Rows share their writer's epoch, so most reads are of a short envelope with a header that has been
// seen before. Every check of that header, from its syntax to the key check, would come out the same
// again. So it is compared with the earlier one instead, and the rest runs with no task and no wait.
import { messageScratch, needsWait, type UnsealOptions, unsealAtOnce } from '../envelope/crypt.js'
import { type Envelope, FLAGS_OFFSET, keyCheckStartOf, withBody } from '../envelope/format.js'
import type { Metadata, PayloadReader } from '../envelope/payload.js'
import { decodeInto, type Form, roomFor, type Stored } from '../envelope/stored.js'
import type { KeyCache } from '../kdf/cache.js'
import type { EpochKey } from '../kdf/schedule.js'
import { checkMessageSize, type Limits } from '../limits.js'
import { matchesAt } from '../platform/bytes.js'
import type { Workspace } from '../platform/index.js'
import type { FoundKey } from './data-keys.js'
import type { HeldSecret } from './secrets.js'

/** What is not taken here is decoded again, which for a long envelope would cost more than is saved. */
const LONGEST_INPUT = 4096
const MAX_HEADERS = 4096

export interface EnvelopeResult<T> {
  readonly kind: 'envelope'
  readonly value: T
  readonly envelope: Envelope
  readonly author: HeldSecret
  readonly metadata: Metadata | undefined
}

interface KnownHeader {
  /** From its flags through its key check. */
  readonly bytes: Uint8Array
  /** The envelope that it was first seen in. */
  readonly first: Envelope
  readonly author: HeldSecret
  /** The key stays in the cache, so that it expires and is evicted like any other. */
  readonly keyName: string
  /** The ceilings that its cost has passed. */
  readonly limits: Limits
}

/** What the envelope before had. The key is only lent, so this serves one loop, with no wait in it. */
export interface Last {
  known?: KnownHeader | undefined
  key?: EpochKey | undefined
}

/** FNV-1a of the public part of a header. It only picks a candidate, which is then compared whole. */
function slotOf(bytes: Uint8Array, keyCheckStart: number): number {
  let hash = 0x811c9dc5
  for (let i = FLAGS_OFFSET; i < keyCheckStart; i++)
    hash = Math.imul(hash ^ (bytes[i] as number), 0x01000193)
  return hash >>> 2
}

/** It belongs to one core, and so to one list of secrets and one policy. */
export class FastPath {
  readonly #cache: KeyCache
  readonly #known = new Map<number, KnownHeader>()

  constructor(cache: KeyCache) {
    this.#cache = cache
  }

  /** For an envelope in `space` whose header has passed every check, under one of the core's own secrets. */
  remember(space: Workspace, envelope: Envelope, { author, name }: FoundKey, limits: Limits): void {
    const { metadata, keyCheckStart, end } = envelope.header
    // Many epochs are seen only once, and those are not worth the room.
    if (name === undefined || metadata !== undefined || needsWait(envelope)) return
    if (this.#known.size === MAX_HEADERS) this.#known.clear()
    const bytes = space.bytes.slice(FLAGS_OFFSET, end)
    const known = { bytes, first: envelope, author, keyName: name, limits }
    this.#known.set(slotOf(space.bytes, keyCheckStart), known)
  }

  /** Undefined for anything unusual, which the general path then opens or explains. */
  open<T>(
    stored: Stored,
    form: Form,
    { context, limits }: UnsealOptions,
    read: PayloadReader<T>,
    last: Last = {},
  ): EnvelopeResult<T> | undefined {
    if (stored.length > LONGEST_INPUT) return undefined
    const space = messageScratch.take(roomFor(stored, form))
    try {
      const length = decodeQuietly(space, stored, form)
      if (!begins(space.bytes, length, last.known)) {
        last.known = this.#find(space.bytes, length, limits)
        last.key = last.known && this.#cache.epochs.get(last.known.keyName)
      }
      const { known, key } = last
      if (known === undefined || key === undefined) return undefined
      this.#cache.counts.hits++

      const envelope = withBody(known.first.header, known.first.suite, length)
      checkMessageSize(envelope.paddedLength, limits)
      const value = unsealAtOnce({ space, envelope, dataKey: key.dataKey, context, limits, read })
      return { kind: 'envelope', value, envelope, author: known.author, metadata: undefined }
    } finally {
      messageScratch.release(space)
    }
  }

  /** `bytes` may go on past `length`, with what an earlier call left there. */
  #find(bytes: Uint8Array, length: number, limits: Limits): KnownHeader | undefined {
    const keyCheckStart = keyCheckStartOf(bytes)
    const known = keyCheckStart < length ? this.#known.get(slotOf(bytes, keyCheckStart)) : undefined
    return known?.limits === limits && begins(bytes, length, known) ? known : undefined
  }
}

const begins = (bytes: Uint8Array, length: number, known: KnownHeader | undefined): boolean =>
  known !== undefined &&
  length >= known.first.header.end &&
  matchesAt(bytes, FLAGS_OFFSET, known.bytes)

function decodeQuietly(space: Workspace, stored: Stored, form: Form): number {
  try {
    return decodeInto(space, stored, form)
  } catch {
    return 0
  }
}
