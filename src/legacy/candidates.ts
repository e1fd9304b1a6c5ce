// Every reader configuration that `identify` considers.
import { EversealError } from '../errors.js'
import type { Format, Reading } from './engine/format.js'
import { checkOptions } from './engine/options.js'
import { NO_SECRET, readLegacySecret } from './engine/secret.js'
import { type CipherFormat, FORMATS } from './formats/index.js'

export interface Candidate {
  readonly format: CipherFormat
  readonly declaration: Format
  readonly options: Readonly<Record<string, unknown>>
  readonly secretIndex: number | undefined
  /** Options that take one of the secrets, with its position. */
  readonly secretOptions: Readonly<Record<string, number>>
  readonly reading: Reading
}

/** With no secrets, the candidates can parse and never open. */
export function listCandidates(secrets: readonly (string | Uint8Array)[]): Candidate[] {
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
          const extra =
            second === undefined ? {} : { [secretOption as string]: secrets[second] ?? '' }
          const reading = unlessUnfit(() =>
            declaration.read(
              secret,
              checkOptions(declaration.options, { ...options, ...extra }, format),
            ),
          )
          const secretOptions =
            second === undefined || held.length === 0 ? {} : { [secretOption as string]: second }
          if (reading)
            candidates.push({ format, declaration, options, secretIndex, secretOptions, reading })
          return reading !== undefined
        }
        if (!tryWith(undefined)) seconds.forEach(tryWith)
      }
    }
  }
  return candidates
}

/** Most secrets do not fit most formats: a password is no 32-byte key. */
function unlessUnfit(configure: () => Reading): Reading | undefined {
  try {
    return configure()
  } catch (error) {
    if (error instanceof EversealError && error.code === 'INVALID_ARGUMENT') return undefined
    throw error
  }
}
