// Which code runs each primitive in this process.
import type { BackEnd, BackEnds } from '../types.js'
import { hasCipher, hasSiv } from './aead.js'
import { argon2Source } from './argon2.js'
import { loadEngine, soundEngine } from './engine.js'

const orJavaScript = (isInNode: boolean): BackEnd => (isInNode ? 'node:crypto' : 'JavaScript')

export function backEnds(): BackEnds {
  const wasm = loadEngine() && 'WebAssembly'
  return Object.freeze({
    chacha20Poly1305: (soundEngine() && wasm) ?? orJavaScript(hasCipher('chacha20-poly1305')),
    aesGcm: orJavaScript(hasCipher('aes-256-gcm')),
    aesSiv: orJavaScript(hasSiv()),
    argon2id: argon2Source() ?? wasm ?? 'JavaScript',
  })
}
