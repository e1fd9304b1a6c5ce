// The value that the user knows. It is handed to the library, and goes nowhere else.
import { invalidArgument } from '../../errors.js'
import { equalBytes, utf8 } from '../../platform/bytes.js'
import { askHidden } from '../prompt.js'
import { decodeSavedText } from '../saved-text.js'
import { readSecretBytes } from '../secret-sources.js'
import type { IdentifyFlags } from './flags.js'

type Known = string | Uint8Array

/** An editor adds a line break, so the file's exact bytes are only the second guess. */
async function fromFile(path: string): Promise<Known[]> {
  const bytes = await readSecretBytes(path, '--known-file')
  const text = decodeSavedText(bytes)
  if (text === undefined) {
    const end = bytes.findLastIndex((byte) => byte !== 0x0a && byte !== 0x0d) + 1
    return end === bytes.length ? [bytes] : [bytes, bytes.subarray(0, end)]
  }
  let end = text.length
  while (end > 0 && '\r\n'.includes(text.charAt(end - 1))) end--
  if (end === 0) throw invalidArgument('The file given to --known-file is empty.')
  const value = text.slice(0, end)
  return equalBytes(utf8(value), bytes) ? [value] : [value, bytes]
}

/** What the value may be, the likeliest first. Empty if none is given. */
export async function readKnown(flags: IdentifyFlags, hasSecret: boolean): Promise<Known[]> {
  const { knownFile, knownPrompt, knownRow } = flags
  if (knownFile === undefined && !knownPrompt) {
    if (knownRow) throw invalidArgument('--known-row needs --known-file or --known-prompt.')
    return []
  }
  if (!hasSecret) throw invalidArgument('A known value can be checked only with the old secret.')
  if (knownFile !== undefined) return fromFile(knownFile)
  const typed = await askHidden('Known value', false)
  if (typed !== undefined) return [typed]
  throw invalidArgument('--known-prompt needs a terminal. Use --known-file.')
}
