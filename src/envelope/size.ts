// Works out how long an envelope will be, for sizing a column.
import { readInteger, readOptions } from '../arguments.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { base64Length } from '../platform/encoding.js'
import { isCustomRow, suitesWith } from '../suites/custom.js'
import { DEFAULT_SUITE, findSuite } from '../suites/registry.js'
import type { SuiteReference } from '../suites/suite.js'
import { GENERATED_ID_LENGTH, LENGTH_FIELD, readKeyId, SHORTEST_HEADER } from './format.js'
import { encodeMetadata, type Metadata } from './metadata.js'
import { paddedLength, readPad } from './payload.js'
import { type Output, readOutput } from './stored.js'

/** Describes how the value will be encrypted, for `envelopeSize`. */
export interface SizeOptions {
  /**
   * The default is 5, which is what a key writes. A password writes 2. For a custom suite, pass the
   * object from `defineSuite`.
   */
  suite?: SuiteReference | undefined
  /**
   * The key's id, or `''` if it has none. The default is a generated id for a key or a key pair,
   * and no id for a password or an RSA key.
   */
  keyId?: string | undefined
  /** Whether the envelope is stored as text or as bytes. The default is `'text'`. */
  output?: Output | undefined
  /** The `pad` that you give to `encrypt`, if any. */
  pad?: number | undefined
  /** The `metadata` that you give to `encrypt`, if any. */
  metadata?: Metadata | undefined
  /** The size of the RSA key in bits, for suite 8. The default is 2,048. */
  modulusBits?: number | undefined
}

/**
 * Returns the exact length of the envelope for a plaintext of this many bytes, so that you can size
 * a column. Measure text in UTF-8. The result is in characters, or in bytes with `output: 'bytes'`.
 *
 * @throws INVALID_ARGUMENT for a bad length or option.
 * @example
 * const width = envelopeSize(255, { keyId: 'v2' })
 */
export function envelopeSize(plaintextBytes: number, options?: SizeOptions): number {
  const length = readInteger(plaintextBytes, 'plaintextBytes', 0, HIGHEST_LIMITS.maxMessageBytes)
  const given = readOptions(options, ['suite', 'keyId', 'output', 'pad', 'metadata', 'modulusBits'])
  const { suite: reference = DEFAULT_SUITE.key, keyId } = given
  const suites = suitesWith(isCustomRow(reference) ? [reference] : [])
  const suite = findSuite(suites, reference, 'suite')

  let keyIdLength = suite.secret === 'key' || suite.secret === 'key pair' ? GENERATED_ID_LENGTH : 0
  if (keyId !== undefined) keyIdLength = keyId === '' ? 0 : readKeyId(keyId, 'keyId').length

  const { min, max } = suite.paramsLength
  const paramsLength = Math.ceil(
    readInteger(given.modulusBits ?? min * 8, 'modulusBits', min * 8, max * 8) / 8,
  )

  const metadata = encodeMetadata(given.metadata)
  const size =
    SHORTEST_HEADER +
    keyIdLength +
    paramsLength +
    (metadata === undefined ? 0 : LENGTH_FIELD + metadata.length) +
    suite.nonceLength +
    paddedLength(length, readPad(given.pad)) +
    suite.tagLength
  return readOutput(given.output) === 'text' ? base64Length(size) : size
}
