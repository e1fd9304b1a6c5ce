import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import Cryptr from 'cryptr'
import { expect } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { functionReader, legacyReader, withWriter } from '../../src/legacy/index.js'

export const KEYS = { old: generateKey({ id: 'old' }), new: generateKey({ id: 'new' }) }
const CRYPTR = { pbkdf2Iterations: 10 }
const legacy = [legacyReader('cryptr', { secret: 'old password', ...CRYPTR })]

export const indexKeys = [generateKey({ id: 'lookup' })]
export const before = createKeyring({ keys: [KEYS.old], indexKeys })
/** Half-way through a rotation. */
export const keyring = createKeyring({ keys: [KEYS.new, KEYS.old], indexKeys })
/** Half-way through a migration too, with a reader for `legacyBlob`. */
export const during = createKeyring({ keys: [KEYS.new, KEYS.old], legacy })
export const legacyBlob = (text) => new Cryptr('old password', CRYPTR).encrypt(text)

export const PLAIN = legacyReader('plaintext', { allowUnauthenticated: true })
const [OLD_KEY, OLD_IV] = [randomBytes(32), randomBytes(12)]
/** What an old application does so that it can search: GCM with a fixed IV. */
export const fixedIv = {
  encrypt(value) {
    const cipher = createCipheriv('aes-256-gcm', OLD_KEY, OLD_IV)
    const parts = [cipher.update(String(value)), cipher.final(), cipher.getAuthTag()]
    return `v1:${Buffer.concat(parts).toString('hex')}`
  },
  decrypt(stored) {
    const bytes = Buffer.from(stored.slice(3), 'hex')
    const cipher = createDecipheriv('aes-256-gcm', OLD_KEY, OLD_IV).setAuthTag(bytes.subarray(-16))
    return Buffer.concat([cipher.update(bytes.subarray(0, -16)), cipher.final()]).toString()
  },
}
export const FIXED_IV = withWriter(
  functionReader({
    ...{ format: 'fixed-iv', authenticated: true, decrypt: fixedIv.decrypt },
    ...{ matches: (stored) => String(stored).startsWith('v1:'), validate: () => true },
  }),
  fixedIv.encrypt,
  { deterministic: true },
)
export const RANDOM_IV = withWriter(legacy[0], legacyBlob)

export const PROFILE = { born: new Date(0), tags: new Set(['a']), points: 2n ** 70n, list: [1] }

export const refusal = (message) =>
  expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })

/** `work` is refused, with a message that does not show the `secret`. */
export async function expectRefusal(work, message, secret, label = String(work)) {
  const error = await (async () => work())().then(
    () => new Error('It was not refused.'),
    (thrown) => thrown,
  )
  expect.soft(error, `${label} ${error.message}`).toEqual(refusal(message))
  expect(error.message, label).not.toMatch(secret)
  return error
}

export const mapValues = (object, map) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]))

/** For a harness's ways whose results are the driver's, which a twin need not share. */
export const withoutResults = (ways) =>
  mapValues(ways, (way) => way && (async (...given) => void (await way(...given))))

/** The first variant is the filter as it was given. */
export const variantOf = ({ form = 0 }, variants) => variants[form % variants.length]

/** Renders a filter once, so that the twin gets the very objects that the adapter had. */
export function remembered(render) {
  const known = new WeakMap()
  return (filter) => known.get(filter) ?? known.set(filter, render(filter)).get(filter)
}

/** Puts every way of every operation through `wrap`. */
export const wrapWays = (operations, wrap) =>
  mapValues(operations, (ways) => mapValues(ways, (way) => way && wrap(way)))
