import fc from 'fast-check'
import { expect, it, vi } from 'vitest'

const [encoder, decoder] = [
  new TextEncoder(),
  new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }),
]
vi.stubGlobal('TextEncoder', undefined).stubGlobal('TextDecoder', undefined)
const { utf8 } = await import('../../src/platform/bytes.js')
const { decodeUtf8 } = await import('../../src/platform/web/workspace.js')
vi.unstubAllGlobals()

const orInvalid = (decode) => {
  try {
    return decode()
  } catch {
    return undefined
  }
}

it('encodes as TextEncoder does, where there is none', () => {
  const examples = [['\ufeff%41+'], ['a\ud800'], ['\udc00\0']]
  const property = fc.property(fc.string({ unit: 'binary' }), (text) => {
    expect(utf8(text)).toEqual(encoder.encode(text))
    expect(decodeUtf8(utf8(text))).toBe(text.toWellFormed())
  })
  fc.assert(property, { seed: 1, examples })
})

it('refuses what TextDecoder refuses, where there is none', () => {
  const edges = [
    0, 0x25, 0x7f, 0x80, 0x8f, 0x90, 0xa0, 0xbf, 0xc0, 0xc2, 0xe0, 0xed, 0xf0, 0xf4, 0xf5,
  ]
  const property = fc.property(fc.array(fc.constantFrom(...edges), { maxLength: 4 }), (list) => {
    const bytes = Uint8Array.from(list)
    expect(orInvalid(() => decodeUtf8(bytes))).toBe(orInvalid(() => decoder.decode(bytes)))
  })
  fc.assert(property, { seed: 1, numRuns: 5000 })
})
