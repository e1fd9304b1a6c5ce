// The settings of node-cipheriv that `identify` tries.
import { combinations } from '../../engine/format.js'

export const TAGGED_LAYOUTS = ['iv:tag:ct', 'iv:ct:tag', 'iv|tag|ct', 'iv|ct|tag'] as const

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

/** .NET's helpers take a key of 16 bytes, mostly an MD5. Java's cut or fill theirs to 24. */
const TRIPLE_DES = [
  ...combinations({ family: ['des-ede'], keyFrom: ['md5', undefined, 'hex', 'base64'] }),
  ...combinations({
    family: ['des-ede3'],
    keyFrom: [undefined, 'hex', 'base64', 'sha256', 'md5-hex'],
  }),
  ...combinations({ family: ['des-ede3'], fitKey: [true], keyFrom: [undefined, 'md5', 'sha1'] }),
].flatMap(({ family, ...key }) =>
  [
    ...combinations({ algorithm: [`${family}-ecb`], layout: ['ct'], encoding }),
    ...combinations({ algorithm: [`${family}-cbc`], layout, encoding }),
  ].map((layout) => ({ ...layout, ...key })),
)

export const GUESSES = [
  ...KEYS.flatMap((key) => LAYOUTS.map((layout) => ({ ...layout, ...key }))),
  ...TRIPLE_DES,
]
