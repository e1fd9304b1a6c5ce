import { getEventListeners } from 'node:events'
import { Readable, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { ChunkCipher } from '../../src/envelope/chunks.js'
import { createKeyring, defineSuite, generateKey, inspect } from '../../src/index.js'
import {
  createDecryptStream,
  createEncryptStream,
  decryptRange,
  decryptStream,
  encryptStream,
} from '../../src/stream/node.js'
import {
  bytesOf,
  CHEAP,
  expectBytes,
  fails,
  keyringFor,
  PASSWORD,
  pattern,
  plaintextOf,
  readVectors,
  rejects,
  SEED,
} from '../support/helpers.js'
import { readerOf, ringOf, typical } from '../support/legacy.js'

const CHUNK = 65_536
const STRIDE = CHUNK + 16
const PREAMBLE = 52
const keyring = keyringFor(5)

function* cut(bytes, sizes = [50_000]) {
  for (let offset = 0, turn = 0; offset < bytes.length; turn++) {
    const size = sizes[turn % sizes.length]
    yield bytes.subarray(offset, offset + size)
    offset += size
  }
}

/** `released` gathers the output, so that a test can look at it after a failure. */
async function throughWeb(stream, pieces, released = []) {
  await ReadableStream.from(pieces)
    .pipeThrough(stream)
    .pipeTo(new WritableStream({ write: (piece) => void released.push(piece) }))
  return Buffer.concat(released)
}

async function throughNode(stream, pieces, released = []) {
  await pipeline(Readable.from(pieces), stream, async (source) => {
    for await (const piece of source) released.push(piece)
  })
  return Buffer.concat(released)
}

const KINDS = [
  { name: 'Web', through: throughWeb, encrypter: encryptStream, decrypter: decryptStream },
  {
    name: 'Node',
    through: throughNode,
    encrypter: createEncryptStream,
    decrypter: createDecryptStream,
  },
]

describe.each(KINDS)('$name streams', ({ through, encrypter, decrypter }) => {
  const seal = (plain, options, ring = keyring) => through(encrypter(ring, options), cut(plain))
  const open = (stored, options, ring = keyring) => through(decrypter(ring, options), cut(stored))

  it.each([0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 300_000])(
    'carry %i bytes',
    async (length) => {
      const stored = await seal(pattern(length))
      expect(stored.length).toBe(PREAMBLE + length + 16 * Math.max(1, Math.ceil(length / CHUNK)))
      expectBytes(await open(stored), pattern(length))
      expectBytes(keyring.decryptSync(stored), pattern(length))
    },
  )

  it('take pieces of any size', async () => {
    const size = fc.oneof(fc.integer({ min: 500, max: 200_000 }), fc.constantFrom(CHUNK, STRIDE))
    const sizes = fc.tuple(size, fc.nat(3), size)
    const property = fc.asyncProperty(
      fc.nat(280_000),
      sizes,
      sizes,
      async (length, before, after) => {
        const stored = await through(encrypter(keyring), cut(pattern(length), before))
        expectBytes(await through(decrypter(keyring), cut(stored, after)), pattern(length))
      },
    )
    await fc.assert(property, { seed: SEED, numRuns: 30 })
    const small = await through(encrypter(keyring), cut(pattern(9000), [1]))
    expectBytes(await through(decrypter(keyring), cut(small, [1])), pattern(9000))
  })

  it('work in every suite but the deterministic one', async () => {
    const custom = ['aes-128-ccm', 'aes-256-ocb', 'aes-256-ctr-hmac-sha256'].map((cipher) =>
      createKeyring({
        keys: [generateKey()],
        suite: defineSuite({ id: 128, kdf: 'none', cipher, tagLength: 12 }),
      }),
    )
    for (const ring of [...[1, 2, 3, 4].map((suite) => keyringFor(suite)), ...custom]) {
      for (const length of [0, CHUNK + 5])
        expectBytes(await open(await seal(pattern(length), {}, ring), {}, ring), pattern(length))
    }
    fails(() => encrypter(keyringFor(6)), 'INVALID_ARGUMENT', /deterministic/)
  })

  it('take a plain secret, a context and metadata', async () => {
    const stored = await seal(
      pattern(100_000),
      { cost: CHEAP.scrypt, context: 'c', metadata: { name: 'dump' } },
      PASSWORD,
    )
    expect(inspect(stored)).toMatchObject({ suite: 2, stream: true, metadata: { name: 'dump' } })
    expectBytes(await open(stored, { context: 'c' }, PASSWORD), pattern(100_000))
    await rejects(open(stored, {}, PASSWORD), 'AUTH_FAILED')
    await rejects(open(stored, { context: 'c' }, 'another'), 'WRONG_KEY')
    await rejects(
      open(stored.with(stored.indexOf('dump'), 0x6a), { context: 'c' }, PASSWORD),
      'AUTH_FAILED',
    )
    await rejects(
      open(stored, { context: 'c' }, createKeyring({ keys: [PASSWORD], accept: [1] })),
      'UNSUPPORTED',
    )
  })

  it('read the known answers', async () => {
    const { valid, invalid } = readVectors('envelopes.json')
    const isStream = ({ name }) => name.includes('stream')
    expect([...valid, ...invalid].filter(isStream)).toHaveLength(6)
    for (const encoding of ['base64url', 'utf8']) {
      for (const { secret, envelope, context, plaintext } of valid.filter(isStream)) {
        expectBytes(
          await open(bytesOf(envelope, encoding), { context }, secret),
          plaintextOf(plaintext),
        )
      }
      for (const { secret, envelope, code } of invalid.filter(isStream))
        await rejects(open(bytesOf(envelope, encoding), {}, secret), code)
    }
  })

  it('release only the chunks before any damage', async () => {
    const plain = pattern(3 * CHUNK + 100)
    const [stored, another] = [await seal(plain), await seal(plain)]
    const chunk = (i, from = stored) =>
      from.subarray(PREAMBLE + i * STRIDE, PREAMBLE + (i + 1) * STRIDE)
    const made = (...chunks) => Buffer.concat([stored.subarray(0, PREAMBLE), ...chunks])
    for (const [damaged, soundChunks] of [
      [made(chunk(0), chunk(1)), 1],
      [made(chunk(0), chunk(1), chunk(2)), 2],
      [made(), 0],
      [stored.subarray(0, -1), 3],
      [stored.subarray(0, -110), 3],
      [made(chunk(1), chunk(0), chunk(2), chunk(3)), 0],
      [made(chunk(0), chunk(0), chunk(1), chunk(2), chunk(3)), 1],
      [made(chunk(0), chunk(2), chunk(3)), 1],
      [made(chunk(0), chunk(1, another), chunk(2), chunk(3)), 1],
      [Buffer.concat([stored, Buffer.of(0)]), 3],
      [Buffer.concat([stored, stored]), 3],
      [stored.with(PREAMBLE + STRIDE + 5, stored[PREAMBLE + STRIDE + 5] ^ 1), 1],
      [stored.with(PREAMBLE - 1, stored[PREAMBLE - 1] ^ 1), 0],
    ]) {
      const released = []
      await rejects(through(decrypter(keyring), cut(damaged), released))
      const output = Buffer.concat(released)
      expect(output.length).toBeLessThanOrEqual(soundChunks * CHUNK)
      expectBytes(output, plain.subarray(0, output.length))
      fails(() => keyring.decryptSync(damaged))
    }
  })

  it('open an ordinary envelope, its text and a legacy blob, once verified', async () => {
    const long = 'é'.repeat(100_000)
    const binary = keyring.encryptSync(long, { output: 'bytes' })
    for (const stored of [binary, bytesOf(`${keyring.encryptSync(long)}\n`)])
      expectBytes(await open(stored), bytesOf(long))
    const vector = typical('openssl-enc')
    expectBytes(
      await open(Buffer.from(vector.blob), {}, ringOf(readerOf(vector))),
      bytesOf(vector.value),
    )

    const released = []
    await rejects(through(decrypter(keyring), cut(binary.subarray(0, -1)), released), 'AUTH_FAILED')
    expect(released).toEqual([])
    await rejects(open(bytesOf(keyring.encryptSync({ a: 1 }))), 'INVALID_ARGUMENT', /typed value/)
    await rejects(open(bytesOf('')), 'NOT_AN_ENVELOPE')
  })

  it('stop gathering at the size limit, which a stream is not held to', async () => {
    function* endless(start) {
      yield start
      for (let i = 0; i < 1000; i++) yield bytesOf('A'.repeat(10_000))
      expect.unreachable('read 10 MB')
    }
    const limits = { maxMessageBytes: 1000 }
    for (const start of [bytesOf('EVSL'), keyring.encryptSync('', { output: 'bytes' })]) {
      await rejects(through(decrypter(keyring, { limits }), endless(start)), 'LIMIT_EXCEEDED')
    }
    await rejects(through(decrypter(keyring), endless(bytesOf('junk'))), 'NOT_AN_ENVELOPE')
    for (const length of [5000, 100_000])
      expect(await open(await seal(pattern(length), { limits }), { limits })).toHaveLength(length)
  })

  it('report progress, and give arrays with nothing behind them', async () => {
    const onProgress = vi.fn()
    const stored = await seal(pattern(120_000), { onProgress })
    expect(onProgress.mock.calls.map(([{ bytesRead }]) => bytesRead)).toEqual([
      50_000, 100_000, 120_000, 120_000,
    ])
    expect(onProgress.mock.lastCall[0].bytesWritten).toBe(stored.length)
    const released = []
    await throughWeb(decryptStream(keyring), cut(stored), released)
    expect(released.map((piece) => piece.buffer.byteLength)).toEqual([CHUNK, 120_000 - CHUNK])
  })

  it('end on abort, even while idle, and leave no listener', async () => {
    const controller = new AbortController()
    const { signal } = controller
    await seal(pattern(10), { signal })
    await vi.waitFor(() => expect(getEventListeners(signal, 'abort')).toEqual([]))

    const idle = encrypter(keyring, { signal })
    const ended = idle.readable?.getReader ? idle.readable.getReader().read() : idle.toArray()
    controller.abort()
    await expect(ended).rejects.toMatchObject({ name: 'AbortError' })
    await expect(seal(pattern(10), { signal })).rejects.toMatchObject({ name: 'AbortError' })
  })

  it.each([
    ['encrypting', createEncryptStream],
    ['decrypting', createDecryptStream],
  ])('wipe a key that arrives after they were closed, when %s', async (_, create) => {
    const sealed = await seal(pattern(10_000), {}, keyringFor(2))
    const wipe = vi.spyOn(ChunkCipher.prototype, 'wipe')
    onTestFinished(() => wipe.mockRestore())
    const stream = create(keyringFor(2))
    stream.write(sealed)
    stream.destroy()
    expect(wipe).not.toHaveBeenCalled()
    await vi.waitFor(() => expect(wipe).toHaveBeenCalledOnce(), { timeout: 30_000 })
  })

  it('end when the keyring is destroyed', async () => {
    const ring = keyringFor(5)
    await rejects(
      seal(pattern(200_000), { onProgress: ring.destroy }, ring),
      'INVALID_ARGUMENT',
      /destroyed/,
    )
  })

  it.each([{ pad: 16 }, { output: 'text' }, { signal: true }, { onProgress: 1 }, { context: [] }])(
    'refuse %j',
    (options) => {
      fails(() => encrypter(keyring, options), 'INVALID_ARGUMENT')
      fails(() => decrypter(keyring, options), 'INVALID_ARGUMENT')
    },
  )
})

it('upgrades an empty stream to CCM', async () => {
  const ring = createKeyring({
    keys: [generateKey()],
    suite: defineSuite({ id: 128, kdf: 'none', cipher: 'aes-128-ccm' }),
  })
  expect(
    ring.decryptSync(ring.upgradeSync(await throughWeb(encryptStream(ring, { suite: 5 }), []))),
  ).toHaveLength(0)
})

it('refuses text in a Web stream', async () => {
  await rejects(throughWeb(encryptStream(keyring), ['text']), 'INVALID_ARGUMENT')
})

it.each(['Web', 'Node'])('stops reading while a %s consumer is not writing', async (kind) => {
  let pulled = 0
  function* source() {
    for (; pulled < 1000; pulled++) yield new Uint8Array(CHUNK)
  }
  if (kind === 'Web') {
    ReadableStream.from(source())
      .pipeThrough(encryptStream(keyring))
      .pipeTo(new WritableStream({ write: () => new Promise(() => {}) }))
  } else
    Readable.from(source(), { objectMode: false })
      .pipe(createEncryptStream(keyring))
      .pipe(new Writable({ write() {} }))
  for (let turn = 0; turn < 200; turn++) await new Promise(setImmediate)
  expect(pulled).toBeGreaterThan(0)
  expect(pulled).toBeLessThan(10)
})

describe('a range', async () => {
  const plain = pattern(4 * CHUNK + 10)
  const stored = await throughWeb(encryptStream(keyring, { context: 'c' }), [plain])
  const read = (bytes, start, end) =>
    decryptRange(keyring, new Blob([bytes]), { start, end, context: 'c' })

  it('equals a slice of the plaintext', async () => {
    const offset = fc.oneof(
      fc.nat(plain.length + 100),
      fc.constantFrom(0, CHUNK, 4 * CHUNK, plain.length),
    )
    const property = fc.asyncProperty(offset, offset, async (a, b) => {
      const [start, end] = [Math.min(a, b), Math.max(a, b)]
      expectBytes(await read(stored, start, end), plain.subarray(start, end))
    })
    await fc.assert(property, { seed: SEED })
    expectBytes(await read(stored), plain)
    expect(await read(await throughWeb(encryptStream(keyring, { context: 'c' }), []))).toHaveLength(
      0,
    )
  })

  it('reads only the head and its own chunks', async () => {
    const source = {
      size: stored.length,
      read: vi.fn((offset, length) => stored.subarray(offset, offset + length)),
    }
    await decryptRange(keyring, source, { start: 2 * CHUNK + 1, end: 3 * CHUNK, context: 'c' })
    expect(source.read.mock.calls).toEqual([
      [0, 8192],
      [PREAMBLE + 2 * STRIDE, STRIDE],
    ])
  })

  it('never takes a cut for the end', async () => {
    for (const extra of [0, 5, 16, 100]) {
      const short = stored.subarray(0, PREAMBLE + 2 * STRIDE + extra)
      for (const [start, end] of [
        [CHUNK, undefined],
        [3 * CHUNK, 4 * CHUNK],
        [0, 3 * CHUNK],
      ])
        await rejects(read(short, start, end))
      expectBytes(await read(short, 0, 10), plain.subarray(0, 10))
    }
  })

  it('stops waiting for its source on abort', async () => {
    const controller = new AbortController()
    const pending = decryptRange(
      keyring,
      { size: 99, read: () => new Promise(() => {}) },
      { signal: controller.signal },
    )
    controller.abort()
    await expect(pending).rejects.toMatchObject({ name: 'AbortError' })
  })

  it('refuses what it cannot serve', async () => {
    await rejects(read(stored, 5, 4), 'INVALID_ARGUMENT')
    await rejects(read(keyring.encryptSync('x')), 'INVALID_ARGUMENT', /Only a stream/)
    await rejects(read('junk'), 'NOT_AN_ENVELOPE')
    await rejects(decryptRange(keyring, stored), 'INVALID_ARGUMENT')
    await rejects(
      decryptRange(keyring, { size: stored.length, read: () => stored.subarray(0, 99) }),
      'MALFORMED',
    )
    await rejects(
      decryptRange(keyring, new Blob([stored]), { end: 11, limits: { maxMessageBytes: 10 } }),
      'LIMIT_EXCEEDED',
    )
  })
})
