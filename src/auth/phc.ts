// Password hashes in the PHC string format: $name$parameters$salt$hash.
import { argon2id, type PasswordKdf, pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import { inThisRealm, NO_BYTES } from '../platform/bytes.js'
import { fromBase64, toBase64Url } from '../platform/encoding.js'
import type { Argon2Cost } from '../platform/index.js'
import { type Argon2Variant, nativeArgon2 } from '../platform/node/kdf.js'
import { argon2Options } from '../platform/portable.js'
import { endsInNul, malformedHash, type StoredHash, unsupportedHash } from './stored-hash.js'

interface Scheme {
  readonly kdf: PasswordKdf
  readonly prefix: string
  /** From each parameter's name in the string to its name in a cost. */
  readonly parameters: Readonly<Record<string, string>>
}

export type PasswordAlgorithm = 'argon2id' | 'scrypt' | 'pbkdf2'

export const SCHEMES: Record<PasswordAlgorithm, Scheme> = {
  argon2id: {
    kdf: argon2id,
    prefix: 'argon2id$v=19',
    parameters: { m: 'memoryKiB', t: 'passes', p: 'lanes' },
  },
  scrypt: { kdf: scrypt, prefix: 'scrypt', parameters: { ln: 'logN', r: 'r', p: 'p' } },
  pbkdf2: { kdf: pbkdf2('sha256'), prefix: 'pbkdf2-sha256', parameters: { i: 'iterations' } },
}

const MAX_LENGTH = 1024
const PHC = /^\$([a-z0-9-]+)(?:\$v=(\d+))?\$([^$]*)\$([^$]*)\$([^$]*)$/

export function formatPhc(
  { prefix, parameters }: Scheme,
  { cost, salt, hash }: Omit<StoredHash, 'kdf'>,
): string {
  const settings = Object.entries(parameters).map(([name, field]) => `${name}=${cost[field]}`)
  const encoded = [salt, hash].map((bytes) =>
    toBase64Url(bytes).replaceAll('-', '+').replaceAll('_', '/'),
  )
  return ['', prefix, settings.join(','), ...encoded].join('$')
}

function readSettings(text: string): Map<string, string> {
  const pairs = text
    .split(',')
    .map((pair) => /^([a-z]+)=(.+)$/.exec(pair)?.slice(1) as [string, string])
  const settings = new Map(pairs.filter(Boolean))
  if (settings.size !== pairs.length)
    throw malformedHash('its parameters are not distinct name=value pairs')
  return settings
}

function readVariant(name: string, version = '16', data = ''): Argon2Variant | undefined {
  if (version !== '16' && version !== '19') throw unsupportedHash('another version of Argon2')
  const associatedData = data === '' ? NO_BYTES : fromBase64(data)
  if (associatedData === undefined) throw malformedHash('its data is not base64')
  const isUsual = name === 'argon2id' && version === '19' && data === ''
  return isUsual
    ? undefined
    : { type: name as Argon2Variant['type'], version: version === '16' ? 16 : 19, associatedData }
}

export function parsePhc(text: string): StoredHash {
  const isArgon2 = /^\$argon2(id|i|d)\$/.test(text)
  const scheme: Scheme | undefined = isArgon2
    ? SCHEMES.argon2id
    : Object.values(SCHEMES).find(({ prefix }) => text.startsWith(`$${prefix}$`))
  if (scheme === undefined) throw unsupportedHash()
  const [, name = '', version, parameters, saltText = '', hashText = ''] =
    (text.length <= MAX_LENGTH && PHC.exec(text)) || []
  if (parameters === undefined || (version !== undefined && !isArgon2))
    throw malformedHash('it is not $name$parameters$salt$hash')

  const settings = readSettings(parameters)
  const variant = isArgon2 ? readVariant(name, version, settings.get('data')) : undefined
  const [salt, hash] = [fromBase64(saltText), fromBase64(hashText)]
  if (salt === undefined || hash === undefined)
    throw malformedHash('its salt or hash is not base64')
  // The start of a scrypt or PBKDF2 hash is a hash too, and a short one is easily matched. A long
  // one multiplies PBKDF2's work past its ceiling.
  if (salt.length < 8 || hash.length < 16 || (hash.length > 64 && !isArgon2))
    throw malformedHash('its salt or hash has an unsafe length')

  const cost: Record<string, number> = {}
  for (const [parameter, field] of Object.entries(scheme.parameters)) {
    const value = settings.get(parameter) ?? ''
    if (!/^\d{1,10}$/.test(value)) throw malformedHash(`its parameter ${parameter} is not a number`)
    cost[field] = Number(value)
    settings.delete(parameter)
  }
  if (isArgon2) settings.delete('data')
  if (settings.get('l') === String(hash.length)) settings.delete('l')
  if (settings.size > 0) throw unsupportedHash(`${scheme.kdf.name} with further parameters`)
  // Past a byte each, scrypt's r and p take memory that the ceiling does not count.
  if (Math.max(cost.r ?? 0, cost.p ?? 0) > 255) throw unsupportedHash('scrypt with r or p over 255')
  return {
    kdf: variant ? argon2(variant) : scheme.kdf,
    cost,
    salt,
    hash,
    isForeign: variant !== undefined,
    ...(!isArgon2 && { mayCollide: endsInNul }),
  }
}

import * as noble from '@noble/hashes/argon2.js'

const NOBLE_ARGON2 = {
  argon2id: [noble.argon2id, noble.argon2idAsync],
  argon2i: [noble.argon2i, noble.argon2iAsync],
  argon2d: [noble.argon2d, noble.argon2dAsync],
} as const

/** Anything but Argon2id in its current version, as other libraries' hashes may have. */
export function argon2(variant: Argon2Variant): PasswordKdf<Argon2Cost> {
  const { type, version, associatedData } = variant
  const [now, later] = NOBLE_ARGON2[type]
  return {
    ...argon2id,
    name: type,
    derive(input, cost) {
      const personalization = inThisRealm(associatedData)
      const options = { ...argon2Options(cost, input.length), version, personalization }
      const args = [inThisRealm(input.password), inThisRealm(input.salt), options] as const
      const portable = { sync: () => now(...args), async: async () => later(...args) }
      return nativeArgon2(input, cost, variant) ?? portable
    },
  }
}
