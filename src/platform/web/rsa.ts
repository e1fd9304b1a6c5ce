// RSA through WebCrypto, which has only async calls, and imports only SPKI and plain PKCS#8.
import type { webcrypto } from 'node:crypto'
import { EversealError } from '../../errors.js'
import type { Step } from '../../task.js'
import { matchesAt } from '../bytes.js'
import {
  BIT_STRING,
  INTEGER,
  OCTET_STRING,
  readElement,
  readRsaNumbers,
  SEQUENCE,
  writeElement,
} from '../der.js'
import type { RsaKey } from '../types.js'
import { PlainWorkspace } from './workspace.js'

const ALGORITHM = { name: 'RSA-OAEP', hash: 'SHA-256' }
/** The AlgorithmIdentifier of rsaEncryption. */
const RSA_ENCRYPTION = Uint8Array.of(48, 13, 6, 9, 42, 134, 72, 134, 247, 13, 1, 1, 1, 5, 0)
const VERSION_ZERO = Uint8Array.of(INTEGER, 1, 0)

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

/** The content of the PKCS#1 key, which the other two forms wrap. */
function unwrapPem(label: string, der: Uint8Array | undefined): Uint8Array | undefined {
  let content = readElement(der, SEQUENCE)?.content
  if (label.startsWith('RSA ')) return content
  if (label === 'PRIVATE KEY') content = content?.subarray(VERSION_ZERO.length)
  if (content === undefined || !matchesAt(content, 0, RSA_ENCRYPTION)) return undefined
  const wrapped = content.subarray(RSA_ENCRYPTION.length)
  const inner =
    readElement(wrapped, OCTET_STRING)?.content ??
    readElement(wrapped, BIT_STRING)?.content.subarray(1)
  return readElement(inner, SEQUENCE)?.content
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
  const content = der.writeBase64(digits) ? unwrapPem(label, der.bytes) : undefined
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
