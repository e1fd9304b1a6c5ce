// What a legacy format has to say about itself.
import type { Task } from '../../task.js'
import type { LegacyBlob } from './blob.js'
import type { TextEncoding } from './charsets.js'
import type { Caveat } from './claims.js'
import type { Deriver } from './keys.js'
import {
  type Checked,
  type Given,
  type LegacySecret,
  NO_SECRET,
  type Schema,
  type SecretSource,
} from './options.js'

export type PlaintextType = 'text' | 'bytes'

/** Decrypted bytes, with what the blob or the options say of them. */
export interface Plain {
  readonly bytes: Uint8Array
  readonly type?: PlaintextType
  readonly charset?: TextEncoding
  /** Zeros were taken off the end, and one of them may have been half of a UTF-16 unit. */
  readonly isZeroPadded?: boolean
}

/** A wrong key gives this much readable text less than once in 50,000 tries. */
export const CONVINCING_LENGTH = 12

/** A block that is taken for the IV, and might be the first block of the ciphertext. */
export interface LeadingIv {
  readonly block: Uint8Array
  /** In CBC, the block decrypted. If it is ciphertext, that is its plaintext XOR the real IV. */
  decrypt(deriver: Deriver): Task<Uint8Array | undefined>
}

/** One way to open one blob whose shape fits. */
export interface Attempt {
  /** Rough microseconds. */
  readonly cost: number
  readonly ciphertextLength: number
  /** The cipher's, in bytes. Default: that of AES. */
  readonly blockLength?: number
  /** Whether the blob is ciphertext alone, with no IV or salt. */
  readonly isBare?: boolean
  /** The blob has dropped the authentication that its format can have. */
  readonly isDowngraded?: boolean
  readonly leadingIv?: LeadingIv | undefined
  /** In CTR, CFB and OFB, the length of the first block, which all three decrypt alike. */
  readonly sharedLength?: number | undefined
  /** Undefined for a wrong tag, a wrong MAC and bad padding alike. */
  open(deriver: Deriver): Task<Plain | undefined>
}

/** A format with its secret and options. */
export interface Reading {
  readonly authenticates: boolean
  readonly caveat?: Caveat | undefined
  /** Whether the blob has the format's marker, even if the rest of it is damaged. */
  isMarked?(blob: LegacyBlob): boolean
  /** Does no cryptography. */
  parse(blob: LegacyBlob): Attempt | undefined
  /** Where `parse` gave nothing: completes "It has the shape of the format, but …", if it has. */
  nearMiss?(blob: LegacyBlob): string | undefined
}

/** From one function that gives an attempt, or says why a blob nearly fits. */
export function explained(
  examine: (blob: LegacyBlob) => Attempt | string | undefined,
): Pick<Reading, 'parse' | 'nearMiss'> {
  return {
    parse(blob) {
      const found = examine(blob)
      return typeof found === 'string' ? undefined : found
    },
    nearMiss(blob) {
      const found = examine(blob)
      return typeof found === 'string' ? found : undefined
    },
  }
}

/**
 * A reading whose secret is not asked for until a blob needs it. The options are checked at once. If
 * a function gives no usable secret, it is asked again.
 */
export function lazily(source: SecretSource, read: (secret: LegacySecret) => Reading): Reading {
  if (typeof source !== 'function') return read(source)
  const { authenticates, caveat } = read(NO_SECRET)
  let real: Reading | undefined
  const reading = (): Reading => {
    real ??= read(source())
    return real
  }
  return {
    authenticates,
    caveat,
    isMarked: (blob) => reading().isMarked?.(blob) ?? false,
    parse: (blob) => reading().parse(blob),
    nearMiss: (blob) => reading().nearMiss?.(blob),
  }
}

export function hasProof(reading: Reading, attempt: Attempt): boolean {
  return reading.authenticates && !attempt.isDowngraded
}

export interface Format<S extends Schema = Schema> {
  /** `text` where the writer took strings. */
  readonly plaintext: PlaintextType
  readonly options: S
  /** The settings that `identify` tries, likeliest first. Default: only the defaults. */
  readonly guesses?: readonly NoInfer<Partial<Given<S>>>[]
  /** Where keys come from names: the settings that `identify` tries too, each with every guess. */
  fromNames?(table: string, column: string): readonly NoInfer<Partial<Given<S>>>[]
  /** An option that is a secret too. `identify` tries each of its secrets there. */
  readonly secretOption?: string
  read(secret: LegacySecret, options: Checked<S>): Reading
}

/** A format as the public types know it: by its options alone. */
export interface Declared<Options> {
  readonly given?: Options
}

// A conditional type is worked out on the spot, so declarations show the options and not the engine.
type SpeltOut<T> = T extends string | number | boolean | Uint8Array | undefined
  ? T
  : { [Name in keyof T]: SpeltOut<T[Name]> }

export type DeclaredBy<S extends Schema> = S extends unknown ? Declared<SpeltOut<Given<S>>> : never

export function format<S extends Schema>(declaration: Format<S>): DeclaredBy<S> {
  return declaration as never
}

type Axes = Record<string, readonly unknown[]>

/** Every combination of the values given. `undefined` leaves an option at its default. */
export function combinations<const A extends Axes>(
  axes: A,
): { [Name in keyof A]: A[Name][number] }[] {
  let rows: Record<string, unknown>[] = [{}]
  for (const [name, values] of Object.entries(axes)) {
    rows = rows.flatMap((row) =>
      values.map((value) => (value === undefined ? row : { ...row, [name]: value })),
    )
  }
  return rows as { [Name in keyof A]: A[Name][number] }[]
}
