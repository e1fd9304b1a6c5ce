// RSA through WebCrypto, which has only async calls, and imports only SPKI and plain PKCS#8.
import type { webcrypto } from 'node:crypto'
import { EversealError } from '../../errors.js'
import type { Step } from '../../task.js'
import { matchesAt } from '../bytes.js'
import { BIT_STRING, INTEGER, OCTET_STRING, readElement, SEQUENCE, writeElement } from '../der.js'
import { fromBase64, fromHex } from '../encoding.js'
import type { RsaKey } from '../types.js'

const ALGORITHM = { name: 'RSA-OAEP', hash: 'SHA-256' }
/** The AlgorithmIdentifier of rsaEncryption. */
const RSA_ENCRYPTION = '300d06092a864886f70d0101010500'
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
function unwrapPem(
  label: string,
  der: Uint8Array | undefined,
  algorithm: Uint8Array,
): Uint8Array | undefined {
  let content = readElement(der, SEQUENCE)?.content
  if (label.startsWith('RSA ')) return content
  if (label === 'PRIVATE KEY') content = content?.subarray(VERSION_ZERO.length)
  if (content === undefined || !matchesAt(content, 0, algorithm)) return undefined
  const wrapped = content.subarray(algorithm.length)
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
  const algorithm = fromHex(RSA_ENCRYPTION) as Uint8Array
  const content = unwrapPem(label, fromBase64(body.replace(/\s/g, '')), algorithm)
  const numbers = isPrivate ? content?.subarray(VERSION_ZERO.length) : content
  const n = readElement(numbers, INTEGER)
  const e = readElement(n?.rest, INTEGER)
  if (!content || !numbers || !n || !e) return undefined

  const publicPart = writeElement(SEQUENCE, numbers.subarray(0, numbers.length - e.rest.length))
  const spki = writeElement(
    SEQUENCE,
    algorithm,
    writeElement(BIT_STRING, Uint8Array.of(0), publicPart),
  )
  const pkcs8 = writeElement(
    SEQUENCE,
    VERSION_ZERO,
    algorithm,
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
    modulus: n.content.slice(n.content[0] === 0 ? 1 : 0),
    exponent: e.content,
    wrap: (root) => asyncOnly(() => crypt('encrypt', root)),
    unwrap: (wrapped) => asyncOnly(() => crypt('decrypt', wrapped)),
  }
}
