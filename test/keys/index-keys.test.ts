// Keys that make the tokens of blind indexes, and never encrypt.
import { createHash, createHmac, hkdfSync } from 'node:crypto'
import { describe, expect, it, onTestFinished } from 'vitest'
import {
  createKeyring,
  encryptSync,
  generateKey,
  generateKeyPair,
  inspect,
} from '../../src/index.js'
import {
  createBlindIndex,
  defineColumns,
  migrate,
  plan,
  rotate,
  scan,
} from '../../src/jobs/index.js'
import { createKeyset, keyWrapper, sqlStore, textStore } from '../../src/keys/index.js'
import { DATABASES } from '../support/databases.js'
import { fails, readVectors, rejects } from '../support/helpers.js'
import { create, edited, newSource, open } from './support.js'

const [first, second, lookup] = ['first', 'second', 'lookup'].map((id) => generateKey({ id }))
const indexOf = (keyring, key = 'lookup') => createBlindIndex(keyring, 'a.b', { key })
const tokenOf = ({ keyring }, key?) => indexOf(keyring, key).token('x')
const TOKEN = createBlindIndex(createKeyring({ keys: lookup }), 'a.b').token('x')
const listOf = ({ keys }) => keys.map(({ id, state, use }) => [id, state, use].join(' ').trim())

describe('in a keyring', () => {
  it('give a value one token, whatever the other keys are', () => {
    for (const keys of [first, [second, first], ['a password']])
      for (const indexKeys of [lookup, [lookup], () => lookup])
        expect(indexOf(createKeyring({ keys, indexKeys })).tokens('x')).toEqual([TOKEN])
  })

  it('do nothing else, and go with the keyring', () => {
    const keyring = createKeyring({ keys: first, indexKeys: lookup })
    fails(() => keyring.decryptSync(encryptSync('x', lookup)), 'UNKNOWN_KEY')
    expect(createBlindIndex(keyring, 'a.b').tokens('x')).not.toContain(TOKEN)
    fails(() => indexOf(keyring, 'first'), 'UNKNOWN_KEY', /List it in indexKeys/)
    expect(fails(() => indexOf(keyring, lookup), 'INVALID_ARGUMENT').message).not.toContain(lookup)
    const index = indexOf(keyring)
    expect(index.token('x')).toBe(TOKEN)
    keyring.destroy()
    fails(() => index.token('x'), 'INVALID_ARGUMENT', /destroyed/)
  })

  it.each([
    ['a variable that is not set', undefined, /indexKeys must be/],
    ['a password', ['a password'], /must be a key with an id/],
    ['a key with no id', [new Uint8Array(32).fill(1)], /must be a key with an id/],
    ['a key that encrypts', first, /in keys too/],
    ['the id of one', generateKey({ id: 'first' }), /in keys too/],
    ['two with one id', [lookup, generateKey({ id: 'lookup' })], /two different secrets/],
  ])('cannot be %s', (_, indexKeys, message) => {
    fails(() => createKeyring({ keys: first, indexKeys }), 'INVALID_ARGUMENT', message)
  })
})

describe('in a keyset', () => {
  const withLookup = (source) => create(source, { keys: first, indexKeys: lookup })

  it('change its version only once there is one, and reach other processes', async () => {
    const source = newSource()
    const keyset = await create(source, { keys: first })
    const other = await open(source)
    await keyset.add({ id: 'second' })
    expect(JSON.parse(source.store.text).everseal).toBe('keyset/1')
    expect(source.store.text).not.toContain('"use"')
    fails(() => tokenOf(other), 'UNKNOWN_KEY', /keys add --index --id lookup/)

    await keyset.add({ id: 'lookup', use: 'index' })
    await other.refresh()
    expect(JSON.parse(source.store.text).everseal).toBe('keyset/2')
    expect(listOf(other)).toEqual(['first primary', 'second staged', 'lookup enabled index'])
    expect(tokenOf(other)).toBe(tokenOf(keyset))
    await rejects(keyset.promote('lookup', { force: true }), 'INVALID_ARGUMENT', /never encrypts/)
    await rejects(keyset.add({ use: 'other' }), 'INVALID_ARGUMENT')
  })

  it('are imported, rewrapped, disabled, enabled and destroyed', async () => {
    const keyset = await withLookup(newSource())
    await keyset.rewrap([keyWrapper(second)])
    expect(tokenOf(keyset)).toBe(TOKEN)
    await keyset.disable('lookup')
    fails(() => tokenOf(keyset), 'UNKNOWN_KEY', /disabled/)
    await keyset.enable('lookup')
    expect(tokenOf(keyset)).toBe(TOKEN)
    await keyset.disable('lookup')
    await keyset.destroy('lookup')
    fails(() => tokenOf(keyset), 'UNKNOWN_KEY', /destroyed/)
  })

  it('are not imported if they have another use', async () => {
    const source = newSource({ wrappers: [keyWrapper(second)] })
    const { privateKey } = await generateKeyPair()
    for (const options of [
      { indexKeys: second },
      { keys: first, indexKeys: first },
      { indexKeys: privateKey },
    ])
      await rejects(createKeyset(source, options), 'INVALID_ARGUMENT')
    expect(source.store.text).toBe(undefined)
  })

  const asVersion = (n, d, key, use) => {
    d.everseal = `keyset/${n}`
    d.keys[key].use = use
  }
  it.each([
    ['made a key that decrypts', (d) => asVersion(1, d, 2, undefined), 'AUTH_FAILED'],
    ['made of one', (d) => asVersion(2, d, 0, 'index'), 'AUTH_FAILED'],
    ['made of the primary', (d) => asVersion(2, d, 1, 'index'), 'MALFORMED'],
    ['given another use', (d) => asVersion(2, d, 2, 'other'), 'MALFORMED'],
    ['put in version 1', (d) => asVersion(1, d, 2, 'index'), 'MALFORMED'],
  ])('cannot be %s by an edit', async (_, edit, code) => {
    const source = newSource()
    await create(source, { keys: [first, second], indexKeys: lookup })
    source.store.text = edited(source.store.text, edit)
    await rejects(open(source), code)
  })

  it('come back with a restore, and are never merged with a key that encrypts', async () => {
    const source = newSource()
    const keyset = await create(source, { keys: first })
    const early = source.store.text
    await keyset.add({ id: 'lookup', use: 'index' })
    const [saved, token] = [source.store.text, tokenOf(keyset)]
    async function restoredAfter(options?) {
      source.store.text = early
      const other = await open(source)
      if (options) await other.add(options)
      await other.restore(saved)
      return other
    }
    const restored = await restoredAfter()
    expect([listOf(restored), tokenOf(restored)]).toEqual([listOf(keyset), token])
    const twins = await restoredAfter({ id: 'lookup', use: 'index' })
    expect(indexOf(twins.keyring).tokens('x')).toEqual([expect.any(String), token])
    await rejects(restoredAfter({ id: 'lookup' }), 'INVALID_ARGUMENT', /in only one of the two/)
  })
})

describe('in a database', () => {
  it('a rotation leaves them and their tokens, and one is replaced by a second index', async () => {
    const { run, url: db, close } = await DATABASES[0].open()
    onTestFinished(close)
    const tokens = ['a', 'b', 'c'].map(
      (name) => `${name} varchar(64)${name === 'b' ? '' : ' UNIQUE'}`,
    )
    await run(`CREATE TABLE users (id integer PRIMARY KEY, email text, phone text, ${tokens})`)
    const source = newSource({ store: sqlStore(db), refreshMs: 20 })
    const keyset = await create(source, { keys: first, indexKeys: lookup })
    const jobOf = (indexes) => ({
      db,
      columns: defineColumns(keyset.keyring, {
        users: { email: { indexes }, phone: { indexes: { c: {} } } },
      }),
    })
    const [a, b] = [{ key: 'lookup' }, { key: 'next' }]
    const job = jobOf({ a })
    const { email } = job.columns.users
    await run('INSERT INTO users (id, email, a) VALUES (1, ?, ?)', [
      email.encryptSync('x'),
      email.indexes.a.token('x'),
    ])
    const row = async () => (await run('SELECT * FROM users'))[0]
    const before = await row()

    const warnings = []
    const onStep = ({ name, caveat }) => name === 'warn' && warnings.push(caveat)
    expect(await rotate({ ...job, keyset, keyId: 'second', onStep })).toMatchObject({
      done: true,
      retired: ['first'],
    })
    expect(warnings).toEqual([
      { code: 'UNIQUE_LAPSES', message: expect.stringContaining('users.phone') },
    ])
    expect(listOf(keyset)).toEqual(['first disabled', 'lookup enabled index', 'second primary'])
    expect([inspect((await row()).email).keyId, (await row()).a]).toEqual(['second', before.a])

    await keyset.add({ id: 'next', use: 'index' })
    const both = jobOf({ a, b })
    expect(await migrate(both)).toMatchObject({ migrated: 1, failed: 0 })
    for (const statement of (await plan(both)).columns[0].next.statements) await run(statement)
    await expect(run('INSERT INTO users (id, b) VALUES (2, ?)', [(await row()).b])).rejects.toThrow(
      /unique|duplicate/i,
    )
    const proof = async (declared) => (await scan({ ...declared, retire: 'lookup' })).retire
    expect(await proof(both)).toMatchObject({ proved: false, unseen: [{ code: 'KEY_WRITES' }] })
    expect(await proof(jobOf({ b }))).toMatchObject({ proved: true })

    await keyset.disable('lookup')
    expect(await rotate({ ...jobOf({ b }), keyset })).toMatchObject({
      done: true,
      retired: ['second'],
    })
  })
})

describe('the frozen keyset of version 2', () => {
  const { secret, indexKey, text, envelope, tokens } = readVectors('index-keys.json')
  const opened = () => open({ store: textStore(text), wrappers: [keyWrapper(secret)] })

  it('opens', async () => {
    const keyset = await opened()
    expect(listOf(keyset)).toEqual(['k1 primary', 'lookup enabled index', 'off disabled index'])
    expect(keyset.keyring.decryptSync(envelope)).toBe('a value')
  })

  it.each(tokens)('gives the token of $value that SUITES.md says', async (vector) => {
    const { label, options, value, normalised, token } = vector
    expect(createBlindIndex((await opened()).keyring, label, options).token(value)).toBe(token)
    const root = Buffer.from(indexKey.split('.')[2], 'base64url').subarray(0, 32)
    const info = Buffer.concat([
      Buffer.from('everseal/1 index'),
      createHash('sha256').update(label).digest(),
    ])
    const mac = createHmac('sha256', Buffer.from(hkdfSync('sha256', root, '', info, 32))).update(
      normalised,
    )
    expect(mac.digest('hex').slice(0, 2 * (options.bytes ?? 32))).toBe(token)
  })
})
