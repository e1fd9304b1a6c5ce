// Whatever the input, a parser gives the right value or an EversealError.
import { deepStrictEqual, ok } from 'node:assert/strict'
import { Readable } from 'node:stream'
import { describe, it } from 'vitest'
import { verifyPasswordSync, verifySignature } from '../../src/auth/index.js'
import { parseKeyList } from '../../src/cli/secrets.js'
import { decodeCbor } from '../../src/envelope/cbor/decode.js'
import { encodeCbor } from '../../src/envelope/cbor/encode.js'
import {
  createKeyring,
  defineSuite,
  EversealError,
  encryptSync,
  inspect,
  isEnvelope,
} from '../../src/index.js'
import { migrate, undo } from '../../src/jobs/index.js'
import { readSecret } from '../../src/keyring/secrets.js'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { DEFAULT_LIMITS } from '../../src/limits.js'
import { rsaKey as webRsaKey } from '../../src/platform/web/rsa.js'
import { createDecryptStream, createEncryptStream, decryptRange } from '../../src/stream/node.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { forge, RAW_KEY } from '../support/forge.js'
import { pattern, readVectors } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf } from '../support/legacy.js'
import { fuzz, LOW_LIMITS, mutateBytes, mutateText, mutateTree } from './mutate.js'

const frozen = readVectors('frozen.json').valid
const auth = readVectors('auth.json')

describe('envelopes', () => {
  const cases = frozen.map(({ secret, definition, envelope, context }) => {
    const keyring = createKeyring({
      keys: [secret],
      suites: definition && [defineSuite(definition)],
      limits: LOW_LIMITS,
    })
    return {
      keyring,
      context,
      bytes: Buffer.from(envelope, 'base64url'),
      value: keyring.decryptSync(envelope, { context }),
    }
  })

  function check([index, input]) {
    const { keyring, context, value } = cases[index]
    const stored = typeof input === 'string' ? input : Buffer.from(input)
    isEnvelope(stored)
    for (const look of [inspect, keyring.needsUpgrade]) {
      try {
        look(stored)
      } catch (error) {
        if (!(error instanceof EversealError)) throw error
      }
    }
    deepStrictEqual(keyring.decryptSync(stored, { context }), value)
  }

  const generator = (mutate) => (random) => {
    const index = random.below(cases.length)
    return [index, mutate(random, cases[index].bytes)]
  }

  it('in binary', () => fuzz('binary', 2000, generator(mutateBytes), check))

  it('in the text forms', () => {
    const mutate = (random, bytes) =>
      random.pick([mutateText, mutateBytes])(
        random,
        bytes.toString(random.pick(['base64url', 'base64', 'hex'])),
      )
    return fuzz('text', 2000, generator(mutate), check)
  })
})

describe('CBOR', () => {
  const keyring = createKeyring({ keys: [RAW_KEY] })
  const encode = (value) => encodeCbor(value, 'value', DEFAULT_LIMITS)
  const samples = [
    { a: [1, -1.5, null, undefined, true], '\ufeffb': new Date(1500), c: 2n ** 70n },
    new Map([
      [[1], new Set(['é', -5n])],
      [Uint8Array.of(1), new Map([[2 ** 32, {}]])],
    ]),
    { tenant: 'acme', n: 7, t: false },
  ].map(encode)
  const generate = (random) =>
    random.below(4) ? mutateBytes(random, random.pick(samples)) : random.bytes(1 + random.below(6))
  const settled = (value) => decodeCbor(encode(value), DEFAULT_LIMITS)

  // What is read can be written again, and is then stable: only -0 may change.
  it('in a value', () =>
    fuzz('value', 10_000, generate, (bytes) => {
      const value = keyring.decryptSync(forge(0x02, bytes))
      let once = value
      try {
        once = settled(value)
      } catch (error) {
        // Two spellings of one object are distinct keys, and a far date may lose its milliseconds.
        ok(/equal keys|distant/.test(error.message), error.message)
        return
      }
      deepStrictEqual(settled(once), once)
    }))

  it('in metadata', () =>
    fuzz('metadata', 3000, generate, (bytes) => {
      const stored = forge(0x05, 'x', bytes)
      deepStrictEqual(inspect(stored).metadata, keyring.openSync(stored).metadata)
    }))
})

describe('secrets', () => {
  const keys = frozen
    .flatMap(({ secret, publicKey = [] }) => [secret, publicKey].flat())
    .filter((text) => /^ev|^---/.test(text))
  const texts = keys.filter((text) => text.startsWith('ev'))
  const pems = keys.filter((text) => text.startsWith('---'))
  const material = new Set(
    texts.map((text) => readSecret(text, 'secret', DEFAULT_LIMITS).fingerprint()),
  )

  it('as key text', () =>
    fuzz(
      'key',
      3000,
      (random) => mutateText(random, random.pick(texts)),
      (text) => {
        const secret = readSecret(text, 'secret', DEFAULT_LIMITS)
        ok(
          secret.kind === 'password'
            ? !/ev(sk|pk|pr)\./.test(text)
            : material.has(secret.fingerprint()),
        )
      },
    ))

  it('in a key file', () =>
    fuzz(
      'file',
      2000,
      (random) =>
        mutateText(
          random,
          `# keys\nEVERSEAL_KEYS="${random.pick(texts)},\n${random.pick(texts)}"\n`,
        ),
      (text) => {
        for (const key of parseKeyList(text, 'the file'))
          ok(material.has(readSecret(key, 'key', DEFAULT_LIMITS).fingerprint()))
      },
    ))

  it('as PEM', () => {
    function generate(random) {
      const [first, ...rest] = random.pick(pems).trim().split('\n')
      const der = mutateBytes(random, Buffer.from(rest.slice(0, -1).join(''), 'base64'))
      return `${first}\n${der.toString('base64').replace(/.{64}/g, '$&\n').trim()}\n${rest.at(-1)}\n`
    }
    return fuzz('pem', 400, generate, async (text) => {
      await webRsaKey(text)?.wrap(RAW_KEY).async()
      deepStrictEqual(inspect(encryptSync('x', text)).suite, 8)
    })
  })
})

it('streams', async () => {
  const keyring = createKeyring({ keys: [RAW_KEY] })
  const plain = Buffer.from(pattern(2 * 65_536 + 9))
  const stored = Buffer.concat(
    await Readable.from([plain])
      .pipe(createEncryptStream(keyring, { metadata: { a: 1 } }))
      .toArray(),
  )
  await fuzz(
    'stream',
    200,
    (random) => mutateBytes(random, stored),
    async (bytes) => {
      const pieces = [bytes.subarray(0, 5000), bytes.subarray(5000, 70_000), bytes.subarray(70_000)]
      ok(
        plain.equals(
          Buffer.concat(await Readable.from(pieces).pipe(createDecryptStream(keyring)).toArray()),
        ),
      )
    },
  )
  await fuzz(
    'range',
    200,
    (random) => mutateBytes(random, stored),
    async (bytes) => {
      ok(
        plain
          .subarray(65_000, 140_000)
          .equals(await decryptRange(keyring, new Blob([bytes]), { start: 65_000, end: 140_000 })),
      )
    },
  )
})

describe('legacy readers', () => {
  function mutateBlob(random, blob) {
    if (blob instanceof Uint8Array) return mutateBytes(random, blob)
    if (typeof blob !== 'string') return mutateTree(random, blob)
    if (random.below(2)) return mutateText(random, blob)
    if (blob.startsWith('{')) return JSON.stringify(mutateTree(random, JSON.parse(blob))) ?? ''
    if (/^eyJ[^.]*$/.test(blob))
      return btoa(
        unescape(
          encodeURIComponent(JSON.stringify(mutateTree(random, JSON.parse(atob(blob)))) ?? ''),
        ),
      )
    const pieces = blob.split(/([.:$()]|\\x)/)
    const at = 2 * random.below((pieces.length + 1) / 2)
    return pieces.with(at, mutateEncoded(random, pieces[at])).join('')
  }

  function mutateEncoded(random, text) {
    const base64 = /[+/=]/.test(text) ? 'base64' : 'base64url'
    const encoding = /^[0-9a-f]+$/i.test(text) ? 'hex' : base64
    return mutateBytes(random, Buffer.from(text, encoding)).toString(encoding)
  }

  it.each(Object.entries(LEGACY_VECTORS))('%s', (format, vectors) => {
    const keyrings = vectors.map((vector) => createKeyring({ legacy: [readerOf(vector)] }))
    const generate = (random) => {
      const index = random.below(vectors.length)
      return [index, mutateBlob(random, vectors[index].blob)]
    }
    const isSlow = /crypto-cipher|evilcrypt|cryptr$|kruptein|defuse/.test(format)
    return fuzz(format, isSlow ? 25 : 250, generate, ([index, blob]) => {
      const { value, authenticated } = keyrings[index].openSync(blob)
      // These two leave their structure outside the tag, as their pages in docs/legacy say.
      if (authenticated && !/rails|webcrypto-crypt-stream/.test(format))
        deepStrictEqual(value, vectors[index].value)
    })
  })

  it('by shape alone', () => {
    const blobs = Object.values(LEGACY_VECTORS)
      .flat()
      .map(({ blob }) => blob)
    const generate = (random) => [
      ...Array.from({ length: 30 }, () => mutateBlob(random, random.pick(blobs))).filter(Boolean),
      ...(random.below(3) ? [] : [null]),
    ]
    return fuzz('identify', 12, generate, async (samples) =>
      ok(Array.isArray(await identify(samples))),
    )
  })
})

it('password hashes', () => {
  const [{ password }] = auth.hashes
  return fuzz(
    'phc',
    3000,
    (random) => mutateText(random, random.pick(auth.hashes).hash),
    (hash) => {
      deepStrictEqual(
        verifyPasswordSync(`not ${password}`, hash, { limits: LOW_LIMITS }).valid,
        false,
      )
    },
  )
})

it('password hashes from other libraries', async () => {
  const { passwords, cases } = readVectors('password-hashes.json')
  const limits = { ...LOW_LIMITS, maxBcryptCost: 5 }
  let compared = 0
  await fuzz(
    'foreign hashes',
    1500,
    (random) => {
      const { password, hash } = random.pick(cases)
      return [passwords[password], mutateText(random, hash)]
    },
    ([password, hash]) => {
      try {
        deepStrictEqual(verifyPasswordSync(`not ${password}`, hash, { limits }).valid, false)
        compared++
      } catch (error) {
        // The column may hold a bare password, so no error quotes it.
        ok(hash.length < 20 || !error.message.includes(hash.slice(-12)))
        throw error
      }
    },
  )
  ok(compared > 10)
})

it('signatures', () => {
  const [{ key, data, signature }] = auth.signatures
  const keyring = createKeyring({ keys: [key] })
  return fuzz(
    'signature',
    2000,
    (random) => (random.below(50) ? mutateText(random, signature) : null),
    (text) => {
      deepStrictEqual(verifySignature(keyring, data, text).valid, text === signature)
    },
  )
})

it('journals', async ({ onTestFinished }) => {
  const database = await DATABASES[0].open()
  onTestFinished(database.close)
  const { path, read, write } = folderWith()
  const keyring = createKeyring({
    keys: [RAW_KEY],
    legacy: [legacyReader('plaintext', { allowUnauthenticated: true })],
  })
  const table = await createTable(database, ['a', 'b', 'c'])
  const options = { ...table.target, keyring, journal: path('journal') }
  await migrate({ ...options, context: null, batchSize: 2 })
  const [journal, migrated] = [read('journal', 'utf8'), await table.read()]
  const context = 'everseal/2 journal'
  const batch = keyring.decryptSync(journal.split('\n')[2].slice(0, -1), { context })

  function generate(random) {
    if (random.below(2)) return mutateBytes(random, journal)
    const odd = mutateTree(random, batch) ?? null
    return `everseal journal 2\n${keyring.encryptSync(odd, { context: `everseal/${1 + random.below(2)} journal` })};\n`
  }
  await fuzz('journal', 300, generate, async (content) => {
    write('journal', content)
    const isAuthentic = typeof content === 'string'
    await undo({ ...options, dryRun: isAuthentic })
    for (const [i, value] of (await table.read()).entries()) {
      ok(value === migrated[i] || value === 'abc'[i])
      await table.set(i + 1, migrated[i])
    }
  })
})
