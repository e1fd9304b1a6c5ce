// RSA through WebCrypto, which has only async calls, and imports only SPKI and plain PKCS#8.
import type { webcrypto } from 'node:crypto'
import { EversealError } from '../../errors.js'
import type { Step } from '../../task.js'
import {
  BIT_STRING,
  OCTET_STRING,
  RSA_ENCRYPTION,
  readRsaNumbers,
  SEQUENCE,
  unwrapRsaKey,
  VERSION_ZERO,
  writeElement,
} from '../der.js'
import type { RsaKey } from '../types.js'
import { PlainWorkspace } from './workspace.js'

const ALGORITHM = { name: 'RSA-OAEP', hash: 'SHA-256' }

function asyncOnly<T>(work: () => Promise<T>): Step<T> {
  return {
    sync() {
      throw new EversealError('UNSUPPORTED', 'This runtime has only async RSA. Use the async form.')
    },
    async: async () => {
      if (globalThis.crypto?.subtle) return work()
      throw new EversealError('UNSUPPORTED', 'RSA needs WebCrypto. Serve the page over HTTPS.')
    },
  }
}

export function rsaKey(source: unknown): RsaKey | undefined {
  if (typeof source !== 'string') return undefined
  if (source.includes('ENCRYPTED')) {
    throw new EversealError(
      'UNSUPPORTED',
      'This runtime cannot unlock a PEM key. Remove its passphrase first.',
    )
  }
  const isPrivate = source.includes('PRIVATE KEY-----')
  const pattern = new RegExp(
    `-----BEGIN ((?:RSA )?${isPrivate ? 'PRIVATE' : 'PUBLIC'} KEY)-----([^-]+)-`,
  )
  const [, label = '', body = ''] = pattern.exec(source) ?? []
  const digits = body.replace(/[\s=]/g, '')
  const der = new PlainWorkspace(new Uint8Array(Math.floor((digits.length * 3) / 4)))
  const content = der.writeBase64(digits) ? unwrapRsaKey(label, der.bytes) : undefined
  const numbers = readRsaNumbers(isPrivate ? content?.subarray(VERSION_ZERO.length) : content)
  if (!content || !numbers) return undefined

  const publicPart = writeElement(SEQUENCE, numbers.encoded)
  const spki = writeElement(
    SEQUENCE,
    RSA_ENCRYPTION,
    writeElement(BIT_STRING, Uint8Array.of(0), publicPart),
  )
  const pkcs8 = writeElement(
    SEQUENCE,
    VERSION_ZERO,
    RSA_ENCRYPTION,
    writeElement(OCTET_STRING, writeElement(SEQUENCE, content)),
  )
  const keys: { encrypt?: Promise<webcrypto.CryptoKey>; decrypt?: Promise<webcrypto.CryptoKey> } =
    {}

  async function crypt(
    use: 'encrypt' | 'decrypt',
    input: Uint8Array,
  ): Promise<Uint8Array | undefined> {
    const [format, der] =
      use === 'encrypt' ? (['spki', spki] as const) : (['pkcs8', pkcs8] as const)
    try {
      keys[use] ??= crypto.subtle.importKey(format, der, ALGORITHM, false, [use])
      return new Uint8Array(await crypto.subtle[use](ALGORITHM, await keys[use], input))
    } catch {
      return undefined
    }
  }

  return {
    isPrivate,
    modulus: numbers.modulus,
    exponent: numbers.exponent,
    wrap: (root) => asyncOnly(() => crypt('encrypt', root)),
    unwrap: (wrapped) => asyncOnly(() => crypt('decrypt', wrapped)),
  }
}
