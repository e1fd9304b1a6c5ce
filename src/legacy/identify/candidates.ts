// Every reader configuration that `identify` considers.
import { EversealError } from '../../errors.js'
import type { Format, Reading } from '../engine/format.js'
import { checkOptions } from '../engine/options.js'
import { type LegacySecret, NO_SECRET, readLegacySecret } from '../engine/secret.js'
import { type CipherFormat, FORMATS } from '../formats/index.js'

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

/** With no secrets, the candidates can parse and never open. */
export function listCandidates(secrets: Secrets): Candidate[] {
  const held = secrets.map((secret, i) => readLegacySecret(secret, `secrets[${i}]`))
  const indexes = held.length > 0 ? [...held.keys()] : [undefined]
  const candidates: Candidate[] = []

  for (const format of Object.keys(FORMATS) as CipherFormat[]) {
    const declaration = FORMATS[format] as unknown as Format
    const { guesses = [{}], secretOption } = declaration
    const seconds = secretOption === undefined ? [] : [...indexes.keys()]
    for (const options of guesses) {
      for (const secretIndex of indexes) {
        const secret = held[secretIndex ?? 0] ?? NO_SECRET
        const tryWith = (second: number | undefined): boolean => {
          const secretOptions = second === undefined ? {} : { [secretOption as string]: second }
          const settings = { format, declaration, options, secret, secretIndex, secretOptions }
          const candidate = toCandidate(settings, secrets)
          if (candidate) candidates.push(candidate)
          return candidate !== undefined
        }
        if (!tryWith(undefined)) seconds.forEach(tryWith)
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
