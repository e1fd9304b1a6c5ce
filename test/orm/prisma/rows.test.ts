// Bound rows, tenants and filters, on the paths that only Prisma has. The rest is in ../conformance.
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { encryptedFields } from '../../../src/orm/prisma.js'
import { expectRefusal, keyring } from '../support.js'
import { openClient, TARGETS } from './client.js'

const MODELS = `
model Org {
  id      Int      @id
  notes   Note[]
  folders Folder[]
}

model Folder {
  id    Int    @id
  orgId Int
  org   Org    @relation(fields: [orgId], references: [id])
  notes Note[]

  @@unique([orgId, id])
}

model Note {
  id       String  @id @default(uuid())
  orgId    Int
  org      Org     @relation(fields: [orgId], references: [id])
  folderId Int?
  folder   Folder? @relation(fields: [orgId, folderId], references: [orgId, id])
  ownerId  Int?
  owner    Owner?  @relation(fields: [ownerId], references: [id])
  body     String?
}

model Owner {
  id    Int     @id
  rank  Int?
  name  String?
  notes Note[]
  card  Card?
}

model Card {
  ownerId Int    @id
  owner   Owner  @relation(fields: [ownerId], references: [id])
  number  String
}`

const TABLES = {
  Note: '"id" varchar(40) PRIMARY KEY, "orgId" integer, "folderId" integer, "ownerId" integer, "body" text',
  Card: '"ownerId" integer PRIMARY KEY, "number" text',
  Owner: '"id" integer PRIMARY KEY, "rank" integer, "name" text',
  Folder: '"id" integer PRIMARY KEY, "orgId" integer',
  Org: '"id" integer PRIMARY KEY',
}
const filter = { maxRows: 5000 }
const DECLARED = {
  Note: { body: { bindRow: true, tenant: 'orgId', filter } },
  Owner: { name: { filter } },
  Card: { number: { bindRow: true } },
}
const keysets = { store: memoryStore(), wrappers: [keyWrapper(generateKey())] }
for (const id of [1, 2]) await createTenants(keysets).create(id)
const [select, orderBy] = [{ body: true }, { id: 'asc' }]
const refuses = (work, message) => expectRefusal(work, message, /apple|grape/)

describe.each(TARGETS.filter(({ name }) => name !== 'MySQL'))(
  'Prisma $version on $name',
  (target) => {
    let [plain, database, prisma] = []
    const run = (sql) => database.run(target.family === 'mysql' ? sql.replaceAll('"', '`') : sql)
    /** With no keyset in the cache. */
    const extend = (client = plain) =>
      client.$extends(
        encryptedFields(defineColumns(keyring, DECLARED, { tenants: createTenants(keysets) })),
      )
    const bodies = async (where = {}, client = prisma) =>
      (await client.note.findMany({ where, select })).map(({ body }) => body).sort()
    const updateOwner = (data) => prisma.owner.update({ where: { id: 1 }, data })

    beforeAll(async () => {
      database = await target.open()
      for (const [name, columns] of Object.entries(TABLES))
        await run(`CREATE TABLE "${name}" (${columns})`)
      ;({ plain } = await openClient(target, MODELS, database))
    }, 60_000)
    afterAll(async () => {
      await plain.$disconnect()
      await database.close()
    })
    beforeEach(async () => {
      for (const name of Object.keys(TABLES)) await run(`DELETE FROM "${name}"`)
      const client = extend()
      await client.owner.create({
        data: { id: 1, name: 'ada', card: { create: { number: '41' } } },
      })
      const create = (id, note) =>
        client.org.create({ data: { id, folders: { create: { id } }, notes: { create: note } } })
      await create(1, { id: 'a', body: 'apple', ownerId: 1 })
      await create(2, { id: 'z', body: 'grape' })
      prisma = extend()
    })

    test('reads relations, fluent calls and computed fields with no helper field', async () => {
      const owner = { select: { card: { omit: { ownerId: true } }, notes: { select } } }
      expect(
        await prisma.org.findUnique({ where: { id: 1 } }).notes({ select: { owner } }),
      ).toEqual([{ owner: { card: { number: '41' }, notes: [{ body: 'apple' }] } }])
      const byOwner = prisma.note.findUnique({ where: { id: 'a' } }).owner()
      expect(await byOwner.notes({ select })).toEqual([{ body: 'apple' }])
      const loud = { needs: select, compute: ({ body }) => body.toUpperCase() }
      const computing = prisma.$extends({ result: { note: { loud } } })
      const rows = await computing.note.findMany({ select: { loud: true }, orderBy })
      expect(JSON.stringify(rows)).toBe('[{"loud":"APPLE"},{"loud":"GRAPE"}]')
    })

    test('reads what a global omit hides, and keeps it hidden', async () => {
      const omit = { note: { id: true, orgId: true, folderId: true } }
      const { plain: omitting } = await openClient(target, MODELS, database, undefined, { omit })
      onTestFinished(() => omitting.$disconnect())
      const client = extend(omitting)
      const notes = [{ ownerId: 1, body: 'apple' }]
      expect(await client.note.findMany({ where: { body: { contains: 'pp' } } })).toEqual(notes)
      expect(await client.org.findFirst({ include: { notes: true }, orderBy })).toEqual({
        id: 1,
        notes,
      })
      expect(await client.owner.findFirst().notes()).toEqual(notes)
    })

    test('seals nested writes for the rows that they land in', async () => {
      await prisma.note.create({ data: { body: 'one', org: { connect: { id: 2 } } } })
      const update = { where: { id: 'z' }, data: { body: 'three' } }
      const notes = { createMany: { data: [{ body: 'two' }] }, update }
      await prisma.org.update({ where: { id: 2 }, data: { notes } })
      for (const body of ['four', 'five']) {
        const create = { id: 'n', orgId: 1, body }
        await updateOwner({ notes: { upsert: { where: { id: 'n' }, create, update: { body } } } })
      }
      expect(await bodies()).toEqual(['apple', 'five', 'one', 'three', 'two'])
      await updateOwner({ card: { update: { number: '42' } } })
      expect(await prisma.card.findMany()).toEqual([{ ownerId: 1, number: '42' }])
    })

    test('updates a row that the same write has connected', async () => {
      const updateMany = { where: { id: 'z' }, data: { body: 'mine' } }
      await updateOwner({ notes: { connect: { id: 'z' }, updateMany } })
      expect(await bodies({ ownerId: 1 })).toEqual(['apple', 'mine'])
    })

    test('takes a tenant from two relations only if they agree on it', async () => {
      const create = (connect) => ({ body: 'new', folder: { connect } })
      const org = { connect: { id: 1 } }
      for (const folder of [{ id: 2 }, { orgId_id: { orgId: 2, id: 2 } }]) {
        await refuses(() => prisma.note.create({ data: { ...create(folder), org } }), /orgId/)
        const data = { notes: { create: create(folder) } }
        await refuses(() => prisma.org.update({ where: { id: 1 }, data }), /orgId/)
      }
      await prisma.note.create({ data: { ...create({ orgId_id: { orgId: 1, id: 1 } }), org } })
      expect(await bodies({ orgId: 1 })).toEqual(['apple', 'new'])
    })

    test('refuses to change a key that would cascade to a bound row', async () => {
      const where = { id: 1 }
      for (const write of [
        () => prisma.org.update({ where, data: { id: 3 } }),
        () => prisma.folder.updateMany({ data: { orgId: 2 } }),
        () => prisma.folder.update({ where, data: { org: { connect: { id: 2 } } } }),
        () => prisma.org.update({ where: { id: 2 }, data: { folders: { connect: where } } }),
        () => prisma.org.update({ where, data: { notes: { set: [{ id: 'z' }] } } }),
        () => prisma.note.update({ where: { id: 'a' }, data: { org: { update: { id: 3 } } } }),
        () => updateOwner({ id: { increment: 1 } }),
      ])
        await refuses(write, /cannot change/)
      await updateOwner({ id: 1, rank: 1 })
      await prisma.folder.update({ where: { orgId_id: { orgId: 1, id: 1 } }, data: { orgId: 1 } })
    })

    test('filters through relations as plaintext would, where a plain condition is unknown', async () => {
      const owner = { rank: 1, name: { contains: 'd' } }
      expect(await bodies({ owner: { isNot: owner } })).toEqual(
        await bodies({ owner: { isNot: { rank: 1, id: 1 } } }),
      )
      const where = { notes: { some: { body: { startsWith: 'gr' } } } }
      expect(await prisma.org.findMany({ where })).toEqual([{ id: 2 }])
    })

    test('answers or refuses a filter with more matches than a statement has parameters', async () => {
      const data = Array.from({ length: 1200 }, (_, i) => ({
        id: `${i}`,
        orgId: 1,
        ownerId: 1,
        body: 'bob',
      }))
      await prisma.note.createMany({ data })
      const [filtered, same] = [{ body: { contains: 'o' } }, { id: { notIn: ['a', 'z'] } }]
      const counted = (where) => ({ _count: { select: { notes: { where } } } })
      for (const query of [
        (where) => prisma.note.count({ where }),
        (where) => prisma.note.findMany({ where, orderBy, skip: 2, take: 3 }),
        (where) => prisma.note.findMany({ where: { NOT: where } }),
        (where) => prisma.org.findMany({ where: { notes: { none: where } } }),
        (where) => prisma.owner.findUnique({ where: { id: 1 } }).notes({ where: { NOT: where } }),
        (where) => prisma.owner.findMany({ select: counted(where) }),
      ]) {
        const found = await query(filtered).catch(({ code }) => code)
        // Only SQLite takes so few.
        if (found !== 'LIMIT_EXCEEDED' || target.family !== 'sqlite')
          expect.soft(found, String(query)).toEqual(await query(same))
      }
      const owner = { select: counted(filtered) }
      await refuses(() => prisma.card.findMany({ select: { owner } }), /query on Owner/)
    })

    test('does not let Prisma cut up a list that a rotation has doubled', async () => {
      const fields = defineColumns(keyring, { Owner: { name: { deterministic: true } } })
      const { owner } = plain.$extends(encryptedFields(fields))
      const names = Array.from({ length: 600 }, (_, i) => `name ${i}`)
      await owner.createMany({ data: names.map((name, i) => ({ id: i + 2, name })) })
      const [listed, id] = [{ name: { in: names } }, { id: true }]
      expect(await owner.findMany({ where: { NOT: listed }, select: id })).toEqual([{ id: 1 }])
      expect(await owner.findMany({ where: { OR: [listed, { id: 1 }] }, select: id })).toHaveLength(
        601,
      )
      await owner
        .deleteMany({ where: { NOT: listed } })
        .catch(({ code }) => expect(code).toBe('LIMIT_EXCEEDED'))
      expect(await owner.count({ where: { id: { gt: 1 } } })).toBe(600)
    })

    test('does not let it cut up such a list in a _count', async () => {
      const fields = defineColumns(keyring, { Note: { body: { deterministic: true } } })
      const { note, owner } = plain.$extends(encryptedFields(fields))
      const bodies = Array.from({ length: 600 }, (_, i) => `body ${i}`)
      await note.createMany({
        data: bodies.map((body) => ({ id: body, orgId: 1, ownerId: 1, body })),
      })
      const select = { _count: { select: { notes: { where: { body: { in: bodies } } } } } }
      expect(await owner.findMany({ select })).toEqual([{ _count: { notes: 600 } }])
    })

    test.runIf(target.family === 'postgres')(
      "follows a pattern's collation in the schema that the driver adapter names",
      async () => {
        await run('CREATE SCHEMA other')
        await run(
          'CREATE TABLE other."Owner" ("id" integer, "rank" integer, "name" text COLLATE "C")',
        )
        await run('ALTER TABLE "Owner" ALTER "name" TYPE text COLLATE pg_c_utf8')
        const other = await openClient(target, MODELS, { ...database, schema: 'other' })
        onTestFinished(() => other.plain.$disconnect())
        const count = async ({ owner }) => {
          await owner.create({ data: { id: 2, name: 'Émile' } })
          return owner.count({ where: { name: { contains: 'éMIL', mode: 'insensitive' } } })
        }
        expect([await count(prisma), await count(extend(other.plain))]).toEqual([1, 0])
      },
    )

    test('runs in both kinds of transaction', async () => {
      const create = (client, id) =>
        client.note.create({ data: { id, orgId: 2, body: id }, select })
      const batch = [create(prisma, 'm'), prisma.note.findFirst({ select, orderBy })]
      expect(await prisma.$transaction(batch)).toEqual([{ body: 'm' }, { body: 'apple' }])
      await extend().$transaction(async (tx) => {
        await create(tx, 'n')
        await tx.note.update({ where: { id: 'n' }, data: { body: 'nut' } })
        expect(await bodies({ body: { endsWith: 'ut' } }, tx)).toEqual(['nut'])
      })
    })
  },
)
