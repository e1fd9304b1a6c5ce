// Runs inside each runtime. It reports what it saw, and the test that started it judges.
import * as everseal from 'everseal'
import { decryptRange, decryptStream, encryptStream } from 'everseal/stream'

const { createKeyring, defineSuite } = everseal

/** JSON that keeps the types apart. */
export function describe(value) {
  return JSON.stringify(value ?? null, function (name, item) {
    const original = this[name]
    if (typeof original === 'bigint') return `bigint ${original}`
    if (original instanceof Uint8Array)
      return `bytes ${original.length} ${original.reduce((sum, byte) => (sum * 31 + byte) >>> 0, 0)}`
    if (original instanceof Date) return `date ${item}`
    return original instanceof Map || original instanceof Set
      ? [original.constructor.name, ...original]
      : item
  })
}

export const SAMPLE = {
  text: `\ufeffZoë 東京 🔐 ${'x'.repeat(80)}`,
  at: new Date(1),
  big: 2n ** 70n,
  bytes: new Uint8Array(70_000).fill(7),
  map: new Map([[1, new Set()]]),
}

async function outcome(work) {
  try {
    return describe(await work())
  } catch (error) {
    return error instanceof everseal.EversealError ? error.code : String(error.stack)
  }
}

export async function readAll(cases) {
  const results = []
  for (const { secret, envelope, context, definition } of cases) {
    const keyring = () =>
      createKeyring({ keys: [secret], suites: definition && [defineSuite(definition)] })
    results.push(await outcome(() => keyring().decrypt(envelope, { context })))
  }
  return results
}

export async function writeAll(writers) {
  const cases = []
  for (const { secret, publicKey = secret, suite, cost } of writers) {
    const keyring = createKeyring({ keys: [publicKey], suite, cost })
    const value = suite === 6 ? SAMPLE.text : SAMPLE
    const context = ['é', 42]
    // Several at once, since an async cipher must not share a buffer.
    const envelopes = await Promise.all(
      [value, 'other', value].map((one) => keyring.encrypt(one, { context, pad: 16 })),
    )
    cases.push({ secret, context, envelope: envelopes[0] })
  }
  return cases
}

async function streamThrough(suite) {
  const keyring = createKeyring({ keys: [everseal.generateKey()], suite })
  const collect = (blob, transform) => new Response(blob.stream().pipeThrough(transform)).blob()
  const sealed = await collect(new Blob([SAMPLE.bytes]), encryptStream(keyring))
  const whole = await (await collect(sealed, decryptStream(keyring))).arrayBuffer()
  return [
    new Uint8Array(whole),
    await decryptRange(keyring, sealed, { start: 65_530, end: 65_540 }),
  ]
}

function syncRoundTrips(writers) {
  const { publicKey, privateKey } = everseal.generateKeyPair()
  const pairs = [...writers.filter(({ suite }) => suite < 7), { secret: privateKey, publicKey }]
  return pairs.map(({ secret, publicKey = secret, suite, cost }) =>
    everseal.decryptSync(everseal.encryptSync('é', publicKey, { suite, cost }), secret),
  )
}

/** Asking loads libsodium, where it can run, so all that follows goes through it. */
export const backEnds = () => createKeyring({ keys: [everseal.generateKey()] }).stats().backEnds

export async function exercise({ cases, writers }) {
  const read = await readAll(cases)
  const running = backEnds()
  return {
    read,
    backEnds: running,
    readWithLibsodium: running.chacha20Poly1305 === 'WebAssembly' && (await readAll(cases)),
    written: await writeAll(writers),
    streams: await outcome(() => Promise.all([4, 5].map(streamThrough))),
    sync: await outcome(() => syncRoundTrips(writers)),
  }
}
