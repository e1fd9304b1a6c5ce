// Every reader configuration that `identify` considers.
import { EversealError, invalidArgument } from '../../errors.js'
import { type LegacyBlob, printableText } from '../engine/blob.js'
import type { Format, Reading } from '../engine/format.js'
import { checkOptions, type LegacySecret, NO_SECRET, readLegacySecret } from '../engine/options.js'
import { type CipherFormat, FORMATS } from '../formats/index.js'
import { type Guess, withRareSpellings } from '../formats/node/node-cipheriv.js'

export interface Candidate {
  readonly format: CipherFormat
  readonly declaration: Format
  readonly options: Readonly<Record<string, unknown>>
  readonly secret: LegacySecret
  readonly secretIndex: number | undefined
  /** Options that take one of the secrets, with its position. */
  readonly secretOptions: Readonly<Record<string, number>>
  readonly reading: Reading
}

export type Secrets = readonly (string | Uint8Array)[]

export type Names = readonly [table: string, column: string]

type Blobs = readonly (LegacyBlob | undefined)[]

function guessesOf(declaration: Format, secrets: Secrets, blobs: Blobs, names?: Names): Guess[] {
  const { guesses = [{}], fromNames } = declaration
  const named = names && fromNames ? fromNames(...names) : []
  const all = [...named, {}].flatMap((some) => guesses.map((guess) => ({ ...guess, ...some })))
  return declaration === (FORMATS['node-cipheriv'] as unknown)
    ? withRareSpellings(all, secrets, blobs)
    : all
}

/** OpenSSL is slow to find that a password is no RSA key, and many guesses would ask it. */
function quickToRefuse(secret: LegacySecret): LegacySecret {
  if (printableText(secret.bytes)?.includes('PRIVATE KEY')) return secret
  const refusal = invalidArgument('The secret is no RSA key.')
  return {
    ...secret,
    rsaKey() {
      throw refusal
    },
  }
}

/** With no secrets, the candidates can parse and never open. */
export function listCandidates(secrets: Secrets, blobs: Blobs = [], names?: Names): Candidate[] {
  const held = secrets.map((secret, i) => quickToRefuse(readLegacySecret(secret, `secrets[${i}]`)))
  const indexes = held.length > 0 ? [...held.keys()] : [undefined]
  const candidates: Candidate[] = []

  for (const format of Object.keys(FORMATS) as CipherFormat[]) {
    const declaration = FORMATS[format] as unknown as Format
    const { secretOption, fromNames } = declaration
    const seconds = secretOption === undefined ? [] : [...indexes.keys()]
    for (const options of guessesOf(declaration, secrets, blobs, names)) {
      for (const secretIndex of indexes) {
        const secret = held[secretIndex ?? 0] ?? NO_SECRET
        const tryWith = (second: number | undefined, standIns = {}): boolean => {
          const secretOptions = second === undefined ? {} : { [secretOption as string]: second }
          const settings = { format, declaration, options, secret, secretIndex, secretOptions }
          const candidate = toCandidate(
            { ...settings, options: { ...standIns, ...options } },
            secrets,
          )
          if (candidate) candidates.push({ ...candidate, options })
          return candidate !== undefined
        }
        const standsAlone = tryWith(undefined)
        for (const second of seconds) {
          if (!standsAlone || second !== (secretIndex ?? 0)) tryWith(second)
        }
        // A shape does not depend on names, though the format may demand them.
        if (!standsAlone && held.length === 0 && fromNames)
          tryWith(undefined, fromNames('table', 'column')[0])
      }
    }
  }
  return candidates
}

/** Most secrets do not fit most formats: a password is no 32-byte key. */
export function toCandidate(
  settings: Omit<Candidate, 'reading'>,
  secrets: Secrets,
): Candidate | undefined {
  const { format, declaration, secret } = settings
  const options = { ...settings.options }
  for (const [name, index] of Object.entries(settings.secretOptions)) {
    options[name] = secrets[index] ?? ''
  }
  try {
    const reading = declaration.read(secret, checkOptions(declaration.options, options, format))
    return { ...settings, secretOptions: secrets.length > 0 ? settings.secretOptions : {}, reading }
  } catch (error) {
    const code = error instanceof EversealError && error.code
    if (code === 'INVALID_ARGUMENT' || code === 'UNSUPPORTED') return undefined
    throw error
  }
}
