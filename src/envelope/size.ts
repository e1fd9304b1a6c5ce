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

export interface SizeOptions {
  /** Default 5, which a key writes. A password writes 2. Pass a custom suite as its row. */
  suite?: SuiteReference | undefined
  /** `''` for no id. The default is a generated id for a key or a key pair, and otherwise none. */
  keyId?: string | undefined
  output?: Output | undefined
  pad?: number | undefined
  metadata?: Metadata | undefined
  /** For suite 8. Default 2,048. */
  modulusBits?: number | undefined
}

/**
 * The exact stored length of a plaintext of `plaintextBytes` (for text, its length in UTF-8): in
 * characters, or in bytes with `output: 'bytes'`.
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
