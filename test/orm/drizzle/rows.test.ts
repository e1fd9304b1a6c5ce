// Bound rows, tenants and filters, on the paths that only Drizzle has. The rest is in ../conformance.
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { DATABASES } from '../../support/databases.js'
import { expectRefusal, keyring } from '../support.js'
import { kitOf, VERSIONS } from './versions.js'

const keysets = { store: memoryStore(), wrappers: [keyWrapper(generateKey())] }
for (const id of ['acme', 'zeta']) await createTenants(keysets).create(id)
const DECLARED = {
  team_notes: { body: { bindRow: true, tenant: 'org', filter: { maxRows: 100 } } },
  cells: { secret: { bindRow: true } },
}
const ROWS = [
  { id: 'a', org: 'acme', parent: null, body: 'apple' },
  { id: 'b', org: 'acme', parent: 'a', body: 'berry' },
  { id: 'z', org: 'zeta', parent: 'a', body: 'grape' },
]
const BODIES = ROWS.map(({ body }) => ({ body }))
const refuses = (work, message) => expectRefusal(work, message, /berry|third|a%/)

/** With no keyset in the cache. */
function schemaOf(kit, family) {
  const fields = defineColumns(keyring, DECLARED, { tenants: createTenants(keysets) })
  const text = (name) => (family === 'sqlite' ? kit.text(name) : kit.varchar(name, { length: 40 }))
  const notes = kit.table('team_notes', {
    id: text('id')
      .primaryKey()
      .$defaultFn(() => crypto.randomUUID()),
    org: text('org'),
    parent: text('parent'),
    body: kit.encrypted('body', fields.team_notes.body),
  })
  const cells = kit.table(
    'cells',
    {
      sheet: family === 'postgres' ? kit.uuid('sheet') : text('sheet'),
      line: family === 'sqlite' ? kit.integer('line') : kit.bigint('line', { mode: 'bigint' }),
      secret: kit.encrypted('secret', fields.cells.secret),
    },
    ({ line, sheet }) => [kit.primaryKey({ columns: [line, sheet] })],
  )
  const relations = kit.defineRelations?.({ notes }, (r) => ({
    notes: {
      above: r.one.notes({ from: r.notes.parent, to: r.notes.id }),
      below: r.many.notes({ from: r.notes.id, to: r.notes.parent }),
    },
  }))
  const links = kit.relations?.(notes, ({ one, many }) => ({
    above: one(notes, { fields: [notes.parent], references: [notes.id], relationName: 'tree' }),
    below: many(notes, { relationName: 'tree' }),
  }))
  return { notes, cells, options: relations ? { relations } : { schema: { notes, links } } }
}

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('Drizzle on $name', (target) => {
  const { family } = target
  let database = null
  beforeAll(async () => {
    database = await target.open()
    await database.run(
      'CREATE TABLE team_notes (id varchar(40) PRIMARY KEY, org varchar(40), parent varchar(40), body text)',
    )
    await database.run(
      `CREATE TABLE cells (sheet ${family === 'postgres' ? 'uuid' : 'varchar(40)'}, line bigint, secret text, PRIMARY KEY (line, sheet))`,
    )
  })
  afterAll(() => database.close())

  describe.each(VERSIONS)('$version', ({ version, bundle }) => {
    const kit = kitOf(bundle, target)
    const { and, eq, like, sql } = kit
    let [db, notes, cells] = []
    function open(more = {}) {
      const schema = schemaOf(kit, family)
      ;({ notes, cells } = schema)
      db = kit.protect(kit.drizzle(database.connection, { ...schema.options, ...more }))
    }
    const bodies = (from = db) => from.select({ body: notes.body }).from(notes).orderBy(notes.id)
    beforeEach(async () => {
      for (const name of Object.keys(DECLARED)) await database.run(`DELETE FROM ${name}`)
      open()
      await db.insert(notes).values(ROWS)
      open()
    })

    test('reads and filters both sides of a self-join', async () => {
      const above = kit.alias(notes, 'above')
      const joined = (fields) =>
        db.select(fields).from(notes).leftJoin(above, eq(above.id, notes.parent)).orderBy(notes.id)
      const found = joined({ own: notes.body, above: { body: above.body } })
      expect(await found.where(and(like(above.body, 'a%'), eq(notes.org, 'zeta')))).toEqual([
        { own: 'grape', above: { body: 'apple' } },
      ])
      const byText = and(sql`${notes.org} = above.org`, like(notes.body, '%r%'))
      expect(await joined({ body: notes.body }).where(byText)).toEqual([{ body: 'berry' }])
      // Drizzle may make null of a group whose first cell is, and the key would go with it.
      const rows = await joined({ group: { parent: above.parent, id: above.id }, body: above.body })
      expect(rows.map(({ body }) => body)).toEqual([null, 'apple', 'apple'])
    })

    test.runIf(family === 'sqlite')("follows the connection's case_sensitive_like", async () => {
      const found = () => bodies().where(like(notes.body, 'APP%'))
      expect(await found()).toEqual([{ body: 'apple' }])
      await database.run('PRAGMA case_sensitive_like = ON')
      onTestFinished(() => database.run('PRAGMA case_sensitive_like = OFF'))
      expect(await found()).toEqual([])
    })

    test('reads through a subquery or a CTE that has the cells, and no other', async () => {
      const inner = () => db.select().from(notes).where(like(notes.body, '%p%'))
      const [sub, cte] = [inner().as('sub'), db.$with('cte').as(inner())]
      const expected = [{ body: 'apple' }, { body: 'grape' }]
      expect(await db.select({ body: sub.body }).from(sub).orderBy(sub.id)).toEqual(expected)
      const fromCte = db.with(cte).select({ body: cte.body }).from(cte)
      expect(await fromCte.orderBy(cte.id)).toEqual(expected)

      const above = kit.alias(notes, 'above')
      const mixed = db
        .select({ id: above.id, org: above.org, body: notes.body })
        .from(notes)
        .innerJoin(above, eq(above.id, notes.parent))
        .as('mixed')
      await refuses(() => db.select().from(mixed), /beside it/)
      const isBerry = like(mixed.body, 'b%')
      await refuses(() => db.select({ isBerry }).from(mixed), /inside the subquery/)
    })

    test.skipIf(target.name === 'MariaDB')('reads and filters relations at depth', async () => {
      const columns = { body: true }
      const where = (pattern) =>
        version === '1.0' ? { body: { like: pattern } } : (row) => like(row.body, pattern)
      const below = { columns, where: where('g%'), with: { above: { columns } } }
      for (const jit of [false, true]) {
        open({ jit })
        expect(
          await db.query.notes.findMany({ columns, where: where('a%'), with: { below } }),
        ).toEqual([{ body: 'apple', below: [{ body: 'grape', above: { body: 'apple' } }] }])
        expect(await bodies()).toEqual(BODIES)
      }
    })

    test('seals for the key that $defaultFn makes, and returns it', async () => {
      const insert = db.insert(notes).values([
        { org: 'zeta', body: 'new' },
        { id: 'given', org: 'acme', body: 'other' },
      ])
      const [{ id }] = await (family === 'mysql' ? insert.$returningId() : insert.returning())
      expect(await bodies().where(eq(notes.id, id))).toEqual([{ body: 'new' }])
      if (family === 'mysql') return
      const update = db.update(notes).set({ body: 'newer' }).where(eq(notes.id, id))
      expect(await update.returning({ body: notes.body })).toEqual([{ body: 'newer' }])
    })

    test('binds to a composite key, in an insert, an upsert and an update', async () => {
      const key = { sheet: crypto.randomUUID(), line: family === 'sqlite' ? 7 : 7n }
      const secrets = () => db.select({ secret: cells.secret }).from(cells)
      const upsert = (set) => {
        const insert = db.insert(cells).values({ ...key, secret: 'first' })
        if (family === 'mysql') return insert.onDuplicateKeyUpdate({ set })
        return insert.onConflictDoUpdate({ target: [cells.sheet, cells.line], set })
      }
      // MySQL may find a row whose text is spelt otherwise, so the upsert must set that too.
      const same = family === 'mysql' && { sheet: key.sheet }
      for (const secret of ['unused', 'second']) await upsert({ secret, ...same })
      // Drizzle's way to do nothing on MySQL.
      await upsert({ line: sql`${cells.line}` })
      expect(await secrets()).toEqual([{ secret: 'second' }])
      await refuses(() => upsert({ line: sql`${cells.line} + 1` }), /keep that/)
      const update = () => db.update(cells).set({ secret: 'third' })
      await refuses(() => update().where(eq(cells.line, key.line)), /one row/)
      await update().where(and(eq(cells.line, key.line), eq(cells.sheet, key.sheet)))
      const other = kit.alias(cells, 'other')
      expect(await db.select({ secret: other.secret }).from(other)).toEqual([{ secret: 'third' }])
    })

    test('runs a prepared statement, an iterator and a count', async () => {
      const byOrg = bodies().where(eq(notes.org, sql.placeholder('org')))
      // A synchronous driver's statement cannot wait for a keyset.
      expect(await db.$count(notes, like(notes.body, '%e'))).toBe(2)
      const statement = byOrg.prepare(`by_org_${version}`)
      expect(await statement.execute({ org: 'zeta' })).toEqual([{ body: 'grape' }])
      if (family !== 'mysql') return
      const rows = []
      for await (const row of bodies().iterator()) rows.push(row)
      expect(rows).toEqual(BODIES)
    })

    test.skipIf(family === 'sqlite')("sees a transaction's own rows", async () => {
      await db.transaction(async (tx) => {
        await tx.insert(notes).values({ id: 'n', org: 'zeta', body: 'new' })
        await tx.transaction((sp) => sp.update(notes).set({ body: 'nut' }).where(eq(notes.id, 'n')))
        expect(await bodies(tx).where(like(notes.body, 'nu%'))).toEqual([{ body: 'nut' }])
      })
    })

    test.runIf(family === 'postgres' && version !== '0.36')(
      'refuses a filter in a write that a select has for a CTE',
      async () => {
        const removal = db.delete(notes).where(like(notes.body, 'a%'))
        const gone = db.$with('gone').as(removal.returning({ id: notes.id }))
        await refuses(() => db.with(gone).select().from(gone), /conditions of a read/)
      },
    )

    test.runIf(family === 'sqlite' && version === '1.0')('runs a batch', async () => {
      const client = bundle.libsqlClient.createClient({
        url: database.url.replace('sqlite:', 'file:'),
      })
      const schema = schemaOf(kit, family)
      notes = schema.notes
      db = kit.protect(bundle.libsql.drizzle({ client, ...schema.options }))
      const insert = db.insert(notes).values({ id: 'zz', org: 'zeta', body: 'new' })
      const results = await db.batch([
        db.query.notes.findFirst({ columns: { body: true }, where: { id: 'b' } }),
        bodies(),
        insert.returning({ body: notes.body }),
      ])
      client.close()
      expect(results).toEqual([{ body: 'berry' }, BODIES, [{ body: 'new' }]])
    })
  })
})
