// Writers for the variants of JWE, the AWS Encryption SDK and Tink that have no vector.
import { createCipheriv, createHmac, hkdfSync, pbkdf2Sync, randomBytes } from 'node:crypto'
import { uintBytes } from '../../src/platform/bytes.js'

export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const finish = (cipher, data) => join(cipher.update(data), cipher.final())

/** The ciphertext and then the tag. */
export function sealGcm(key, iv, data, aad = '') {
  const cipher = createCipheriv(`aes-${key.length * 8}-gcm`, key, iv).setAAD(Buffer.from(aad))
  return join(finish(cipher, data), cipher.getAuthTag())
}

const url = (bytes) => Buffer.from(bytes).toString('base64url')
const splitTag = (sealed) => [sealed.subarray(0, -16), sealed.subarray(-16)]
const wrap = (key, data) =>
  finish(createCipheriv(`id-aes${key.length * 8}-wrap`, key, Buffer.alloc(8, 0xa6)), data)

export const jweKeyLength = (name) => Number(name.match(/\d+/g).at(-1)) / 8

function wrapJweKey(secret, key, alg) {
  if (alg === 'dir') return ['', {}]
  if (alg.endsWith('GCMKW')) {
    const iv = randomBytes(12)
    const [wrapped, tag] = splitTag(sealGcm(secret, iv, key))
    return [wrapped, { iv: url(iv), tag: url(tag) }]
  }
  if (!alg.startsWith('PBES2')) return [wrap(secret, key), {}]
  const [p2s, p2c] = [randomBytes(16), 10]
  const digest = `sha${alg.slice(8, 11)}`
  const derived = pbkdf2Sync(secret, join(`${alg}\0`, p2s), p2c, jweKeyLength(alg), digest)
  return [wrap(derived, key), { p2s: url(p2s), p2c }]
}

/** `extras` go into the header last, and change nothing else. */
export function writeJwe(secret, data, alg, enc, extras = {}) {
  const key = alg === 'dir' ? secret : randomBytes(jweKeyLength(enc))
  const [wrapped, parameters] = wrapJweKey(secret, key, alg)
  const header = url(JSON.stringify({ alg, enc, ...parameters, ...extras }, null, 1))
  const compact = (...fields) => [header, ...[wrapped, ...fields].map(url)].join('.')
  const iv = randomBytes(enc.endsWith('GCM') ? 12 : 16)
  if (enc.endsWith('GCM')) return compact(iv, ...splitTag(sealGcm(key, iv, data, header)))
  const half = key.length / 2
  const ciphertext = finish(createCipheriv(`aes-${half * 8}-cbc`, key.subarray(half), iv), data)
  const mac = createHmac(`sha${half * 16}`, key.subarray(0, half))
  mac.update(join(header, iv, ciphertext, uintBytes(header.length * 8, 8)))
  return compact(iv, ciphertext, mac.digest().subarray(0, half))
}

const field = (data) => join(uintBytes(Buffer.from(data).length, 2), data)
const list = (rows) => join(uintBytes(rows.length, 2), ...rows.flat().map(field))

/** An unsigned message in pieces: its header, then each frame. The last frame is never empty. */
export function writeAws(secret, text, options = {}) {
  const { suite = 0x0178, frameLength = 0, pairs = [], entries = (own) => [own] } = options
  const isOld = suite !== 0x0478
  const [id, messageId] = [uintBytes(suite, 2), randomBytes(isOld ? 16 : 32)]
  const dataKey = randomBytes({ 20: 16, 70: 24, 120: 32 }[id[1]])
  const derive = (digest, salt, info) =>
    Buffer.from(hkdfSync(digest, dataKey, salt, info, dataKey.length))
  let key = dataKey
  if (!isOld) key = derive('sha512', messageId, join(id, 'DERIVEKEY'))
  else if (id[0] === 1) key = derive('sha256', '', join(id, messageId))

  const context = pairs.length > 0 ? list(pairs) : ''
  const iv = randomBytes(12)
  const info = join('name', uintBytes(128, 4), uintBytes(12, 4), iv)
  const header = join(
    isOld ? [1, 0x80] : [2],
    id,
    messageId,
    field(context),
    list(entries(['space', info, sealGcm(secret, iv, dataKey, context)])),
    [frameLength === 0 ? 1 : 2],
    isOld ? uintBytes(12, 5) : '',
    uintBytes(frameLength, 4),
    isOld ? '' : (options.commitment ?? derive('sha512', messageId, 'COMMITKEY')),
  )
  const zeros = Buffer.alloc(12)
  const pieces = [join(header, isOld ? zeros : '', sealGcm(key, zeros, '', header))]

  const data = Buffer.from(text)
  const size = frameLength || data.length
  for (let n = 1; (n - 1) * size < data.length; n++) {
    const piece = data.subarray((n - 1) * size, n * size)
    const [number, nonce] = [uintBytes(n, 4), uintBytes(n, 12)]
    const length = uintBytes(piece.length, 8)
    const seal = (kind) =>
      sealGcm(key, nonce, piece, join(messageId, `AWSKMSEncryptionClient ${kind}`, number, length))
    if (frameLength === 0) pieces.push(join(nonce, length, seal('Single Block')))
    else if (n * size < data.length) pieces.push(join(number, nonce, seal('Frame')))
    else
      pieces.push(join([255, 255, 255, 255], number, nonce, length.slice(4), seal('Final Frame')))
  }
  return pieces
}

const varint = (n) => (n < 128 ? [n] : [(n % 128) + 128, ...varint(Math.floor(n / 128))])

/** A protocol-buffer message, from its fields by number. */
export function proto(fields) {
  const encoded = Object.entries(fields).map(([number, value]) => {
    if (typeof value === 'number') return join([number * 8], varint(value))
    const bytes = value.constructor === Object ? proto(value) : Buffer.from(value)
    return join([number * 8 + 2], varint(bytes.length), bytes)
  })
  return join(...encoded)
}

export function tinkKeyset(...keys) {
  const encoded = keys.map(({ type = 'AesGcmKey', value, status = 1, id = 7, prefix = 1 }) => {
    const keyData = { 1: `type.googleapis.com/google.crypto.tink.${type}`, 2: value, 3: 1 }
    return proto({ 2: { 1: keyData, 2: status, 3: id, 4: prefix } })
  })
  return join(proto({ 1: 7 }), ...encoded)
}
