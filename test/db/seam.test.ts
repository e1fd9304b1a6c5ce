// The jobs know a database only by the interfaces in src/stores/store.ts.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import ts from 'typescript'
import { describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey, isEnvelope } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, splitRanges, undo } from '../../src/jobs/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { areSameCells, type Store, type Table } from '../../src/stores/store.js'
import { ROOT } from '../support/application.js'
import { folderWith } from '../support/folder.js'

// Here `db` is the store itself.
vi.mock('../../src/stores/open.js', () => ({ withStore: (db, _access, use) => use(db) }))

describe('the source of the jobs', () => {
  const jobs = join(ROOT, 'src', 'jobs')
  const nodes = readdirSync(jobs, { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts'))
    .flatMap((file) => {
      const path = join(jobs, file)
      const all = []
      const visit = (node) => void (all.push({ path, node }) && node.forEachChild(visit))
      visit(ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest, true))
      return all
    })

  it('takes from the stores only their interfaces, and the function that opens one', () => {
    const taken = nodes
      .filter(({ node }) => ts.isStringLiteral(node) && node.text.startsWith('.'))
      .flatMap(({ path, node }) => {
        const file = relative(join(ROOT, 'src', 'stores'), join(dirname(path), node.text))
        if (file.startsWith('..')) return []
        return file === 'store.js' ? file : `${node.parent.importClause?.getText()} of ${file}`
      })
    expect(new Set(taken)).toEqual(new Set(['store.js', '{ withStore } of open.js']))
  })

  it('has no statement, URL or name of an engine', () => {
    const words = nodes
      .filter(
        ({ node }) =>
          ts.isIdentifier(node) ||
          ts.isStringLiteralLike(node) ||
          ts.isTemplateLiteralToken(node) ||
          ts.isRegularExpressionLiteral(node),
      )
      .map(({ node }) => node.text)
    expect(words).toContain('withStore')
    const ofEngine = /sql|postgres|pglite|mariadb|innodb|dialect|formula|:\/\//i
    const ofStatement = /\b(SELECT|UPDATE|ALTER|CREATE|DROP|GRANT)\b|count\(\*\)/
    expect(words.filter((word) => ofEngine.test(word) || ofStatement.test(word))).toEqual([])
  })
})

class ObjectId {
  constructor(readonly hex: string) {}
}

/** Ids of several types, each as a string that only this store reads. They sort by that. */
function keyOf({ _id }) {
  if (_id instanceof ObjectId) return `id ${_id.hex}`
  return _id instanceof Date ? `date ${_id.toISOString()}` : `pair ${_id.shop}/${_id.number}`
}

/** A document is an object with values that JSON lacks, so only the parts that differ are replaced. */
function merged(stored, before, after) {
  if (isDeepStrictEqual(before, after)) return stored
  if (typeof after !== 'object' || typeof before !== 'object') return after
  for (const name of Object.keys(after))
    stored[name] = merged(stored[name], before[name], after[name])
  return stored
}

function memoryStore(collections, onSwap = () => {}): Store {
  const placeOf = (table) => ({ database: 'memory', schema: 'memory', table })
  const cellOf = (value) =>
    typeof value === 'string' ? value : value ? JSON.stringify(value) : null

  function open(table, names): Table {
    const isDocument = (name) => collections[table].some((one) => one[name]?.constructor === Object)
    const rowOf = (one) => ({ key: [keyOf(one)], cells: names.map((name) => cellOf(one[name])) })
    const find = ([key]) => collections[table].find((one) => keyOf(one) === key)
    const rowsIn = ({ after, through }) =>
      collections[table]
        .map(rowOf)
        .filter(({ key }) => (!after || key[0] > after[0]) && (!through || key[0] <= through[0]))
        .sort((a, b) => (a.key[0] < b.key[0] ? -1 : 1))

    function write({ key, before, after }) {
      const one = find(key)
      if (!one || !areSameCells(rowOf(one).cells, before)) return 'changed'
      for (const [i, name] of names.entries()) {
        if (before[i] === after[i]) continue
        if (after[i] === null) delete one[name]
        else if (!isDocument(name)) one[name] = after[i]
        else merged(one[name], JSON.parse(before[i]), JSON.parse(after[i]))
      }
      return 'written'
    }

    return {
      place: placeOf(table),
      keys: [{ name: '_id', isBindable: true, spell: (part) => String(part).split(' ')[1] }],
      rivalKeys: [],
      columns: names.map((name) => ({
        ...{
          name,
          output: 'text',
          width: Number.POSITIVE_INFINITY,
          isLoose: false,
          isPadded: false,
        },
        holds: isDocument(name) ? 'json' : undefined,
      })),
      limitation: undefined,
      remains: 'The old values stay in memory until they are collected.',
      writeRefusal: undefined,
      page: async (range, limit) => rowsIn(range).slice(0, limit),
      row: async (key) => find(key) && rowOf(find(key)),
      count: async (range) => rowsIn(range).length,
      keyAt: async (after, position) => rowsIn({ after })[position - 1]?.key,
      sampleEnvelopes: async (at, limit) =>
        rowsIn({})
          .filter(({ cells }) => isEnvelope(cells[at]))
          .slice(0, limit),
      async *samplePages() {
        yield rowsIn({})
      },
      async swap(changes) {
        onSwap()
        return changes.map(write)
      },
      schema: async () => ({
        column: () => ({
          isGenerated: false,
          staysLoose: false,
          ignoresCase: false,
          isIndexed: true,
          uniqueIndexes: [],
        }),
        sideEffects: () => [],
        enforce: (column) => ({ message: 'Validate it.', statements: [`validate(${column})`] }),
        enforcement: async () => undefined,
        stepsFor: async (needs) =>
          needs
            .filter(({ content, isSettled }) => content === 'token' && !isSettled)
            .map(({ column }) => ({
              kind: 'add index',
              column,
              message: 'Index it.',
              statements: [`index(${column})`],
            })),
      }),
    }
  }

  return {
    isShared: false,
    table: async ({ table }, names) => open(table, names),
    hasColumn: async ({ table }) => table in collections,
    nameOf: ({ database }) => database,
    replication: async () => undefined,
    async *openTransactions() {},
    snapshot: async (_tables, work) => ({ result: await work(), doubt: undefined }),
    inventory: async () => ({
      relations: Object.entries(collections).map(([table, all]) => ({
        place: placeOf(table),
        columns: [...new Set(all.flatMap(Object.keys))],
      })),
      gaps: [],
      recheck: async () => {},
      read({ place, columns }, visit) {
        const all = collections[place.table]
        return visit(
          all.map((one) => columns.map((name) => Buffer.from(cellOf(one[name]) ?? ''))),
          all.length,
        )
      },
    }),
  }
}

describe('the jobs on a store that is no SQL database', () => {
  const [v1, v2] = ['v1', 'v2'].map((id) => generateKey({ id }))
  const declare = (...keys) =>
    defineColumns(
      createKeyring({ keys, legacy: [legacyReader('plaintext', { allowUnauthenticated: true })] }),
      {
        users: {
          ssn: { bindRow: true },
          email: { indexes: { token: {} } },
          card: { paths: ['pins.*'] },
        },
      },
    )
  const ids = [new ObjectId('65f0aa'), new Date(0), { shop: 'north', number: 7 }]
  const bound = ['65f0aa', '1970-01-01T00:00:00.000Z', 'north/7']
  const usersAtFirst = () =>
    ids.map((_id, i) => ({
      _id,
      ssn: `ssn ${i}`,
      email: `${i}@shop`,
      card: { since: new Date(i), pins: [`pin ${i}`] },
    }))

  function setUp(onSwap?) {
    const collections = { users: usersAtFirst(), notes: [] }
    const job = { db: memoryStore(collections, onSwap), columns: declare(v1) }
    return { ...collections, job, journal: folderWith().path('journal') }
  }

  it('plan, scan, migrate and undo', async () => {
    const { users, job, journal } = setUp()
    expect(await plan(job)).toMatchObject({ ready: false, statements: ['index(token)'] })
    expect(await scan(job)).toMatchObject({ stale: 9, unreadable: 0 })
    expect(await migrate({ ...job, journal, batchSize: 2 })).toMatchObject({
      migrated: 9,
      failed: 0,
    })

    const { ssn, email, card } = job.columns.users
    for (const [i, user] of users.entries()) {
      expect([user.ssn, user.email, ...user.card.pins].map((one) => isEnvelope(one))).toEqual([
        true,
        true,
        true,
      ])
      expect(ssn.decryptSync(user.ssn, bound[i])).toBe(`ssn ${i}`)
      expect(email.indexes.token.tokens(`${i}@shop`)).toEqual([user.token])
      expect(card.decryptSync({ pins: user.card.pins })).toEqual({ pins: [`pin ${i}`] })
      expect(user.card.since).toEqual(new Date(i))
    }
    expect(await scan(job)).toMatchObject({ stale: 0, unreadable: 0 })
    expect((await plan(job)).ready).toBe(true)

    expect(await undo({ ...job, journal })).toMatchObject({ restored: 9, succeeded: true })
    expect(users).toEqual(usersAtFirst())
  })

  it('lose no write that comes between their read and their own', async () => {
    const { users, job, journal } = setUp(
      vi.fn().mockImplementationOnce(() => (users[1].ssn = 'new')),
    )
    const { columns } = await migrate({ ...job, journal })
    expect(columns[0]).toMatchObject({ migrated: 3, conflicts: 1 })
    expect(job.columns.users.ssn.decryptSync(users[1].ssn, bound[1])).toBe('new')
  })

  it('rotate by ranges that JSON has carried, and prove the old key unused', async () => {
    const { users, notes, job, journal } = setUp()
    await migrate({ ...job, journal })
    notes.push({ _id: ids[0], quote: { of: users[0].email } })
    const rotated = { ...job, columns: declare(v2, v1) }
    const ranges = JSON.parse(JSON.stringify(await splitRanges({ ...rotated, rowsPerRange: 2 })))
    const counts = []
    for (const range of ranges) counts.push((await migrate({ ...rotated, range })).migrated)
    expect(counts).toEqual([6, 3])

    const retire = async () => (await scan({ ...rotated, retire: 'v1' })).retire
    expect(await retire()).toMatchObject({
      proved: false,
      needs: [{ table: 'notes', column: 'quote' }],
    })
    notes.pop()
    expect(await retire()).toMatchObject({ proved: true })
  })

  it("give no proof where the store has a doubt, and pass on the store's own words", async () => {
    const { job, journal } = setUp()
    const columns = declare(v2, v1)
    await migrate({ ...job, columns, journal })
    const doubt = { code: 'REPLICA', message: 'This member is a secondary.' }
    const db = { ...job.db, replication: async () => doubt }
    expect(await scan({ ...job, columns })).toMatchObject({ unusedKeys: [{ keyId: 'v1' }] })
    expect(await scan({ db, columns })).toMatchObject({ unusedKeys: [], noProof: doubt })
  })
})
