import { isBytes } from '../arguments.js'
import { cutShort, invalidArgument, malformed } from '../errors.js'
import { checkCost, decodeParams } from '../kdf/cost.js'
import type { Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { platform, type Workspace } from '../platform/index.js'
import type { WorkingSuite } from '../suites/suite.js'
import type { SuiteTable } from '../suites/table.js'
import {
  CHUNK_LENGTH,
  FLAG_METADATA,
  FLAG_STREAM,
  KEY_ID_OFFSET,
  STREAM_SALT_LENGTH,
  SUITE_OFFSET,
} from './format.js'
import { type Header, readHeader } from './header.js'
import { type Decoded, messageSpace, type Stored } from './text-form.js'

export function readStored(input: unknown): Stored {
  if (typeof input === 'string' || isBytes(input)) return input
  throw invalidArgument('The input must be a string or a Uint8Array. Check for NULL first.')
}

export function keyIdOf(space: Workspace, header: Header): string | undefined {
  return space.readUtf8(KEY_ID_OFFSET, header.keyIdEnd) || undefined
}

/** A well-formed envelope of a known suite. Nothing in it has been verified. */
export class Envelope {
  space: Workspace
  readonly length: number
  readonly header: Header
  readonly suite: WorkingSuite

  constructor({ space, length }: Decoded, suites: SuiteTable) {
    this.space = space
    this.length = length
    this.header = readHeader(space.bytes, length, suites)
    this.suite = suites.get(this.header.suiteId) as WorkingSuite

    const { header, suite } = this
    const paramsLength = header.epochStart - header.paramsStart
    if (paramsLength < suite.paramsLength.min || paramsLength > suite.paramsLength.max) {
      throw malformed(`its KDF parameters have the wrong length for suite ${suite.id}`)
    }
    if (suite.deterministic) this.#checkDeterministic()
    if (length < this.bodyStart + suite.tagLength) throw cutShort('it has no room for its tag')
  }

  get keyId(): string | undefined {
    return keyIdOf(this.space, this.header)
  }

  get params(): Uint8Array {
    return this.space.view(this.header.paramsStart, this.header.epochStart)
  }

  get descriptor(): Uint8Array {
    return this.space.view(SUITE_OFFSET, this.header.keyCheckStart)
  }

  get isStream(): boolean {
    return (this.header.flags & FLAG_STREAM) !== 0
  }

  /** Where the ciphertext begins: after the nonce, or after a stream's salt. */
  get bodyStart(): number {
    return this.header.end + (this.isStream ? STREAM_SALT_LENGTH : this.suite.nonceLength)
  }

  /** The length of what was encrypted, padding included. */
  get paddedLength(): number {
    const { tagLength } = this.suite
    const body = this.length - this.bodyStart
    const tags = this.isStream ? Math.ceil(body / (CHUNK_LENGTH + tagLength)) : 1
    return body - tags * tagLength
  }

  checkCost(limits: Limits): void {
    const kdf = this.suite.passwordKdf
    if (kdf) checkCost(kdf, decodeParams(kdf, this.params).cost, limits, malformed)
  }

  /** Moves out of the shared scratch space. Call it before waiting for anything. */
  detach(): void {
    if (this.space !== messageSpace(0)) return
    this.space = platform.wrap(copyOf(this.space.view(0, this.length)))
  }

  #checkDeterministic(): void {
    const { flags, type, epochStart, keyCheckStart } = this.header
    if (type === 'value' || flags & (FLAG_METADATA | FLAG_STREAM)) {
      throw malformed('a deterministic suite holds only text or bytes, without metadata')
    }
    if (this.space.view(epochStart, keyCheckStart).some((byte) => byte !== 0)) {
      throw malformed('a deterministic suite has an epoch of zero')
    }
  }
}
