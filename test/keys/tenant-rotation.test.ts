// One tenant's rotation, in a table that it shares with others and beside the table of keysets.
import { randomBytes } from 'node:crypto'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, migrate, rotate, scan } from '../../src/jobs/index.js'
import { createTenants, keyWrapper, sqlStore } from '../../src/keys/index.js'
import { needsOf, unseenOf } from '../db/retire-support.js'
import { DATABASES } from '../support/databases.js'
import { closing, create, statesOf } from './support.js'

const declare = (keyring) =>
  defineColumns(keyring, { users: { ssn: { bindRow: true, indexes: { ssn_index: {} } } } })

describe.each(DATABASES)('$name', { timeout: 60_000 }, ({ open }) => {
  async function openShop() {
    const database = await open()
    onTestFinished(() => database.close())
    await database.run(
      'CREATE TABLE users (id integer PRIMARY KEY, tenant_id varchar(9), ssn text, ssn_index text, note text)',
    )
    const db = database.url ?? database.connection
    const source = { store: sqlStore(db), wrappers: [keyWrapper(generateKey())] }
    async function insert(id, tenant, keyring) {
      const [{ ssn }, value] = [declare(keyring).users, `ssn ${id}`]
      const cells = [await ssn.encrypt(value, id), ssn.indexes.ssn_index.token(value)]
      await database.run('INSERT INTO users VALUES (?, ?, ?, ?, NULL)', [id, tenant, ...cells])
    }
    return { run: database.run, db, source, insert }
  }

  it("rotates one tenant's key in one call, and leaves the others' rows", async () => {
    const { run, db, source, insert } = await openShop()
    const tenants = createTenants({ ...source, cache: { ttlMs: 1000 } })
    await tenants.create('acme')
    await tenants.create('other')
    for (const [id, tenant] of ['acme', 'other', 'acme'].entries())
      await insert(id, tenant, await tenants.keyring(tenant))
    const others = () => run("SELECT * FROM users WHERE tenant_id = 'other'")
    const before = await others()

    const keyset = closing(await tenants.keyset('acme'))
    const job = { db, keyset, columns: declare(keyset.keyring) }
    for (const where of [undefined, { tenant_id: 'other' }])
      expect(await rotate({ ...job, where })).toMatchObject({ stop: { reason: 'plan' } })
    expect(statesOf(keyset)).toEqual(['primary'])

    const report = await rotate({ ...job, where: { tenant_id: 'acme' }, keyId: 'a-longer-id' })
    expect(report).toMatchObject({ done: true, migration: { migrated: 2 } })
    expect(statesOf(keyset)).toEqual(['disabled', 'primary'])
    expect(await others()).toEqual(before)
    const [{ ssn }] = await run('SELECT ssn FROM users WHERE id = 2')
    expect(await declare(await tenants.keyring('acme')).users.ssn.decrypt(ssn, 2)).toBe('ssn 2')
  })

  it("rotates one tenant's key by hand, and proves the old one unused only when it is", async () => {
    const { run, db, source, insert } = await openShop()
    const tenants = createTenants(source)
    for (const tenant of ['acme', 'other']) await tenants.create(tenant)
    for (const [id, tenant] of ['acme', 'other', 'acme', 'other'].entries())
      await insert(id, tenant, await tenants.keyring(tenant))
    const rowsOf = (tenant) => run('SELECT * FROM users WHERE tenant_id = ? ORDER BY id', [tenant])
    const [before, others] = [await rowsOf('acme'), await rowsOf('other')]

    const keyset = closing(await tenants.keyset('acme'))
    const old = keyset.keys[0].id
    await keyset.promote(await keyset.add(), { force: true })
    const job = { db, columns: declare(keyset.keyring), where: { tenant_id: 'acme' } }
    const retire = async (more) => (await scan({ ...job, retire: old, ...more })).retire
    expect(needsOf(await retire())).toEqual(['users.ssn value 2', 'users.ssn_index index 2'])

    expect(await migrate(job)).toMatchObject({ migrated: 2, failed: 0 })
    expect(await rowsOf('other')).toEqual(others)
    const { retire: verdict, caveats } = await scan({ ...job, retire: old })
    expect(verdict.proved).toBe(true)
    expect(caveats.map(({ code }) => code)).toContain('OTHER_ROWS')

    expect(unseenOf(await retire({ where: undefined }))).toEqual(['UNREADABLE_ROWS'])
    for (const part of [{ where: { tenant_id: 'acne' } }, { shard: { index: 0, count: 2 } }])
      expect(unseenOf(await retire(part))).toEqual(['PART_OF_TABLE'])

    // Outside the filter: its old value, its new value with an old token, and a value of nobody's.
    const [{ ssn: renewed }] = await rowsOf('acme')
    for (const ssn of [before[0].ssn, renewed, 'plain']) {
      await run("INSERT INTO users VALUES (9, 'other', ?, ?, NULL)", [ssn, before[0].ssn_index])
      expect(unseenOf(await retire())).toEqual(['PART_OF_TABLE'])
      await run('DELETE FROM users WHERE id = 9')
    }
    await run('UPDATE users SET note = ? WHERE id = 1', [before[0].ssn])
    expect(needsOf(await retire())).toEqual(['users.note envelope 1'])

    await keyset.disable(old)
    const { users } = declare(await createTenants(source).keyring('acme'))
    expect(await users.ssn.decrypt(renewed, 0)).toBe('ssn 0')

    // A tenant without rows may be in the wrong database.
    await run("DELETE FROM users WHERE tenant_id = 'acme'")
    expect(unseenOf(await retire({ retire: await keyset.add() }))).toEqual(['EMPTY_TABLE'])
  })

  it('tells apart two tenants whose keys have the same id', async () => {
    const { run, db, source, insert } = await openShop()
    const tenants = createTenants(source)
    for (const [id, tenant] of ['acme', 'other'].entries())
      await insert(
        id,
        tenant,
        (await tenants.create(tenant, { keys: generateKey({ id: 'same' }) })).keyring,
      )
    const [own, others] = await run('SELECT ssn FROM users ORDER BY id')
    const keyset = closing(await tenants.keyset('acme'))
    await keyset.promote(await keyset.add(), { force: true })
    const job = { db, columns: declare(keyset.keyring), where: { tenant_id: 'acme' } }
    const retire = async () => (await scan({ ...job, retire: 'same' })).retire
    await migrate(job)

    await run('UPDATE users SET note = ? WHERE id = 1', [others.ssn])
    expect(needsOf(await retire())).toEqual([])
    await run('UPDATE users SET note = ? WHERE id = 1', [own.ssn])
    expect(needsOf(await retire())).toEqual(['users.note envelope 1'])
    await run('UPDATE users SET note = NULL, ssn = ? WHERE id = 1', [own.ssn])
    expect(unseenOf(await retire())).toEqual(['PART_OF_TABLE'])
  })

  it("takes no row for another's if the keyring could open any key id", async () => {
    const { db, insert } = await openShop()
    const keys = ['new', 'old'].map((id) => generateKey({ id }))
    await insert(1, 'acme', createKeyring({ keys }))
    await insert(2, 'other', createKeyring({ keys: [generateKey()] }))
    async function retire(options) {
      const columns = declare(createKeyring({ keys, ...options }))
      return (await scan({ db, columns, where: { tenant_id: 'acme' }, retire: 'old' })).retire
    }
    expect(needsOf(await retire())).toEqual([])
    for (const options of [{ resolveKey: () => undefined }, { keys: [...keys, randomBytes(32)] }])
      expect(unseenOf(await retire(options))).toEqual(['PART_OF_TABLE'])
  })

  it('proves a key unused with its own keyset in the database', async () => {
    const { db, source, insert } = await openShop()
    const keyset = await create(source)
    await insert(1, 'acme', keyset.keyring)
    const old = keyset.keys[0].id
    await keyset.promote(await keyset.add(), { force: true })
    const job = { db, columns: declare(keyset.keyring) }
    await migrate(job)
    expect(needsOf((await scan({ ...job, retire: old })).retire)).toEqual([])
  })
})
