// The primitives from @noble, loaded at once, since sync calls cannot wait for an import.
import { aessiv, gcm } from '@noble/ciphers/aes.js'
import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import { argon2id, argon2idAsync } from '@noble/hashes/argon2.js'
import { portable } from '../portable.js'

const primitives = { aessiv, gcm, chacha20poly1305, argon2id, argon2idAsync }

export const inJavaScript = portable(() => primitives)
