// The settings of node-cipheriv that `identify` tries.
import type { LegacyBlob } from '../../engine/blob.js'
import { combinations } from '../../engine/format.js'
import { decodeSpelling, TAGGED_LAYOUTS } from './node-cipheriv-layouts.js'

export type Guess = Readonly<Record<string, unknown>>

const KEYS = [
  ...combinations({
    keyFrom: [undefined, 'hex', 'base64', 'sha256', 'sha256-base64-32', 'sha256-hex-32', 'md5-hex'],
  }),
  ...combinations({ fitKey: [true], keyFrom: [undefined, 'hex', 'base64'] }),
  { keyFrom: 'scrypt', salt: 'salt' } as const,
]

const encoding = [undefined, 'base64'] as const
const padding = [undefined, 'zero'] as const
const layout = [undefined, 'iv|ct', 'parts'] as const

const LAYOUTS = [
  ...combinations({ algorithm: ['aes-256-gcm'], layout: [...TAGGED_LAYOUTS, 'parts'], encoding }),
  ...combinations({
    ivLength: [16],
    algorithm: ['aes-256-gcm'],
    layout: ['iv|tag|ct', 'iv|ct|tag'],
    encoding,
  }),
  ...combinations({ algorithm: ['aes-128-gcm'], layout: ['iv|ct|tag', 'parts'], encoding }),
  ...combinations({
    padding,
    algorithm: [undefined, 'aes-192-cbc', 'aes-128-cbc'],
    layout,
    encoding,
  }),
  ...combinations({ algorithm: ['aes-256-ctr'], layout, encoding }),
  ...combinations({
    padding,
    algorithm: ['aes-128-ecb', 'aes-256-ecb', 'aes-192-ecb'],
    layout: ['ct'],
    encoding,
  }),
]

export const GUESSES = KEYS.flatMap((key) => LAYOUTS.map((layout) => ({ ...layout, ...key })))

function isSpaced(blob: LegacyBlob): boolean {
  const values = Object.values(blob.record() ?? { value: blob.untrimmed() })
  return values.some((text) => typeof text === 'string' && /^[\w/=:]* [\w/=: ]*$/.test(text))
}

/** Adds the spellings that are worth trying only for a secret or a sample that suggests them. */
export function withRareSpellings(
  guesses: readonly Guess[],
  secrets: readonly unknown[],
  blobs: readonly (LegacyBlob | undefined)[],
): Guess[] {
  const encodings = [
    blobs.some((blob) => blob && isSpaced(blob)) && 'base64-spaces',
    blobs.some((blob) => blob && decodeSpelling(blob, 'base64-twice')) && 'base64-twice',
  ].filter(Boolean)
  const inBase64 = guesses.filter((guess) => guess.encoding === 'base64')
  const all = [
    ...guesses,
    ...encodings.flatMap((encoding) => inBase64.map((guess) => ({ ...guess, encoding }))),
  ]
  const hasAccents = secrets.some((one) => typeof one === 'string' && /\P{ASCII}/u.test(one))
  return hasAccents
    ? [...all, ...all.map((guess) => ({ ...guess, passwordEncoding: 'latin1' }))]
    : all
}

/** What an `iv|ct` guess turns into if its IV is ciphertext. It still lacks `iv` or `ivFrom`. */
export function withoutStoredIv(guess: Guess): Guess {
  // CTR opens any one block of CFB, given the block before it as the IV.
  const algorithm = guess.algorithm === 'aes-256-ctr' ? { algorithm: 'aes-256-cfb' } : {}
  return { ...guess, ...algorithm, layout: 'ct' }
}
