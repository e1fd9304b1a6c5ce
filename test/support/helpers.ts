import { readFileSync } from 'node:fs'
import { expect } from 'vitest'
import { createKeyring, EversealError, generateKey, suites } from '../../src/index.js'

export const PASSWORD = 'an invented password'
export const CHEAP = {
  pbkdf2: { iterations: 10 },
  scrypt: { logN: 4 },
  argon2id: { memoryKiB: 16, passes: 1 },
}
export const SEED = 20261220

export function readVectors(name) {
  return JSON.parse(readFileSync(new URL(`../vectors/${name}`, import.meta.url), 'utf8'))
}

/** A keyring that writes `id` at a cost low enough for tests. */
export function keyringFor(id, options = {}) {
  const suite = suites.find((row) => row.id === id)
  const secret = suite.secret === 'password' ? PASSWORD : generateKey()
  return createKeyring({ keys: [secret], suite: id, cost: CHEAP[suite.kdf], ...options })
}

function expectCoded(error, code, message) {
  expect(error).toBeInstanceOf(EversealError)
  if (code !== undefined) expect(error.code, error.message).toBe(code)
  if (message !== undefined) expect(error.message).toMatch(message)
  return error
}

export function fails(action, code, message) {
  try {
    action()
  } catch (error) {
    return expectCoded(error, code, message)
  }
  expect.unreachable(`expected ${code ?? 'an error'}`)
}

export async function rejects(promise, code, message) {
  const error = await promise.then(
    () => expect.unreachable(`expected ${code ?? 'an error'}`),
    (reason) => reason,
  )
  return expectCoded(error, code, message)
}

export const bytesOf = (text, encoding = 'utf8') => new Uint8Array(Buffer.from(text, encoding))
export const pattern = (length) => Uint8Array.from({ length }, (_, i) => i % 251)

/** `toEqual` is slow on long arrays. */
export function expectBytes(actual, expected) {
  expect(actual.length).toBe(expected.length)
  expect(Buffer.compare(actual, expected)).toBe(0)
}

export function plaintextOf({ text, hex, json, pattern: length }) {
  if (hex !== undefined) return bytesOf(hex, 'hex')
  if (length !== undefined) return pattern(length)
  return text ?? json
}
