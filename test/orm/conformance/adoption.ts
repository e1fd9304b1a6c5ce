// Walks a small application through every deploy of an adoption, a rotation, and back to where it
// began. Its clients never pause, and during each deploy two versions answer them at random.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { expect, onTestFinished, test } from 'vitest'
import { generateKey, isEnvelope } from '../../../src/index.js'
import { migrate, plan, rotate, scan } from '../../../src/jobs/index.js'
import { keyWrapper, sqlStore } from '../../../src/keys/index.js'
import { randomFrom } from '../../fuzz/mutate.js'
import { create } from '../../keys/support.js'
import { FIXED_IV, fixedIv, indexKeys, PLAIN } from '../support.js'
import {
  date,
  declarationOf,
  declare,
  id,
  json,
  LOOKUP,
  model,
  rawOf,
  sqlTypeOf,
  storedIn,
  text,
} from './models.js'

const [ORIGINAL, FILLING, FILLED, ENCRYPTING, ENCRYPTED] = [0, 1, 2, 3, 4]

/** All that differs between the versions. */
function declaredAt(stage, { movesValues }) {
  const oldForm = (reader) => ({
    legacy: stage < ENCRYPTED ? [reader] : undefined,
    write: stage < ENCRYPTING ? 'legacy' : undefined,
  })
  const searched = (name, reader, unique) => {
    const index = `${name}_index`
    const declared = {
      ...oldForm(reader),
      indexes: { [index]: { ...LOOKUP, filled: stage >= FILLED } },
    }
    if (stage === ORIGINAL) return { [name]: text({ unique }) }
    return {
      [name]: text({ unique, declared }),
      [`${name}Index`]: text({ unique: unique && stage >= FILLED }),
    }
  }
  const moved = (name, old, type) => {
    const sealed = (more) => text({ name: `${name}_sealed`, declared: { type, ...more } })
    if (stage === ORIGINAL) return { [name]: old() }
    if (!movesValues) return { [name]: old({ declared: { type, ...oldForm(PLAIN) } }) }
    if (stage === FILLING) return { [name]: old(), [`${name}Sealed`]: sealed({ from: name }) }
    if (stage === FILLED)
      return { [name]: sealed({ from: name, filled: true }), [`${name}Old`]: old({ name }) }
    return { [name]: sealed() }
  }
  return model('users', {
    id,
    ...searched('email', PLAIN, true),
    ...searched('card', FIXED_IV),
    ...moved('born', date, 'date'),
    ...moved('prefs', json, 'json'),
  })
}

const is = (column, value) => ({ op: 'eq', column, value })

/** The application's queries, which are the same in every version but for the first one's own cipher. */
function applicationOf(ways, table, stage) {
  const [seal, open] = stage === ORIGINAL ? [fixedIv.encrypt, fixedIv.decrypt] : [String, String]
  const written = (row) => ({ ...row, ...(row.card && { card: seal(row.card) }) })
  const run = async (operation, given, turn = 0) => {
    // Drizzle itself cannot give NULL to a prepared timestamp.
    const { prepared, ...usable } = ways[operation]
    const all = Object.values(usable).filter(Boolean)
    for (;;) {
      try {
        return await all[turn % all.length]({ ...table, ...given })
      } catch (error) {
        // Two writes to unique keys can deadlock in MySQL, with or without everseal.
        if (!/deadlock/i.test(inspect(error))) throw error
      }
    }
  }
  const find = async (where) =>
    (await run('find', { where })).map(({ id, email, card, born, prefs }) => ({
      id,
      email,
      card: open(card),
      born,
      prefs,
    }))
  return {
    signUp: (user, turn) => run('insert', { rows: [written(user)] }, turn),
    logIn: (email) => find(is('email', email)),
    byCard: (card) => find(is('card', seal(card))),
    change: (user, changes) =>
      run('update', { where: is('email', user.email), changes: written(changes) }),
    save: ({ id }, changes, turn) =>
      run('save', { id, changes: written(changes), rows: [{ id, ...written(changes) }] }, turn),
    leave: ({ email }) => run('delete', { where: is('email', email) }),
    upsert: (user, turn) => run('upsert', { rows: [written(user)], key: 'email' }, turn),
  }
}

/** One client, with accounts of its own, so that it knows what each request must give. */
function clientOf(name, firstId, running) {
  const { below, pick } = randomFrom(name)
  const [users, freed] = [[], []]
  let serial = firstId
  const details = () => ({
    card: `${name}-${++serial}`,
    born: below(5) ? new Date(below(2e9) * 1000) : null,
    prefs: below(5) ? { theme: `t${below(9)}`, tags: [below(9), 'é'] } : null,
  })
  const address = () => (freed.length > 0 && below(2) ? freed.shift() : `${name}.${++serial}@x`)
  const app = () => pick(running())

  async function signUp() {
    const user = { id: ++serial, email: address(), ...details() }
    await app().signUp(user, below(9))
    users.push(user)
  }
  async function changeAddress(user) {
    const [old, email] = [user.email, address()]
    await app().change(user, { email })
    user.email = email
    expect(await app().logIn(old)).toEqual([])
    freed.push(old)
  }
  async function save(user) {
    const changes = details()
    await app().save(user, changes, below(9))
    Object.assign(user, changes)
  }
  async function upsert(known) {
    const user = below(3) ? known : { email: address() }
    const row = { id: ++serial, email: user.email, ...details() }
    await app().upsert(row, below(9))
    if (user !== known) users.push(user)
    // Some ways overwrite the id too.
    Object.assign(user, row, { id: (await app().logIn(user.email))[0]?.id })
  }
  async function signUpAgain({ email }) {
    const error = await app()
      .signUp({ id: ++serial, email, ...details() }, 0)
      .then(
        () => 'accepted',
        (thrown) => thrown,
      )
    expect(inspect(error)).toMatch(/unique|duplicate/i)
  }

  return {
    users,
    async request() {
      if (users.length < 3) return signUp()
      // The jobs take the longer the more rows there are, which would give time for yet more.
      if (users.length > 15) return app().leave(users.shift())
      const user = pick(users)
      await pick([signUp, changeAddress, changeAddress, save, upsert, signUpAgain])(user)
      expect(await app().logIn(user.email)).toEqual([user])
      const other = pick(users)
      expect(await app().byCard(other.card)).toEqual([other])
    },
  }
}

/** What a team does to its database by hand. A harness for one without SQL has its own `adoption`. */
function inSql({ url, run }, setup) {
  const old = { born: sqlTypeOf(date(), setup), prefs: sqlTypeOf(json(), setup) }
  const runAll = async (statements) => {
    for (const sql of statements) await run(sql)
  }
  const forOld = (sqlOf) => () => runAll(Object.keys(old).map(sqlOf))
  return {
    ...{ movesValues: true, store: sqlStore(url), run: runAll },
    create: () =>
      run(
        `CREATE TABLE users (id integer PRIMARY KEY, email varchar(64) NOT NULL UNIQUE, card text, born ${old.born}, prefs ${old.prefs})`,
      ),
    dropOld: forOld((name) => `ALTER TABLE users DROP COLUMN ${name}`),
    addOld: forOld((name) => `ALTER TABLE users ADD COLUMN ${name} ${old[name]}`),
    // The version before cleared some values without knowing of their old columns.
    clearOld: forOld((name) => `UPDATE users SET ${name} = NULL WHERE ${name}_sealed IS NULL`),
    dropUniqueTokens: () =>
      run(
        setup.family === 'mysql'
          ? 'DROP INDEX email_index_2 ON users'
          : 'DROP INDEX CONCURRENTLY users_email_index_idx1',
      ),
  }
}

async function walk(harness, setup) {
  const [database, folder] = [
    await (setup.openForProof ?? setup.open)(),
    mkdtempSync(join(tmpdir(), 'everseal-')),
  ]
  const { url: db } = database
  const schema = (harness.adoption ?? inSql)(database, setup)
  const usersAt = (stage) => declaredAt(stage, schema)
  const connections = []
  onTestFinished(async () => {
    for (const connection of connections) await connection.close()
    await database.close()
    rmSync(folder, { recursive: true })
  })
  await schema.create()
  const source = {
    store: schema.store,
    wrappers: [keyWrapper(generateKey())],
    refreshMs: 100,
    onError() {},
  }
  const keyset = await create(source, { indexKeys })

  const versions = []
  for (const stage of [ORIGINAL, FILLING, FILLED, ENCRYPTING, ENCRYPTED]) {
    const users = stage === ORIGINAL ? usersAt(stage) : declare(keyset.keyring, usersAt(stage))
    const given = { database, models: [users], everyModel: [users], log() {} }
    connections.push(await harness.connect(setup, { ...given, protects: stage !== ORIGINAL }))
    versions.push(
      applicationOf(
        harness.ways(setup),
        { ...connections.at(-1).table('users'), model: users },
        stage,
      ),
    )
  }
  const jobAt = (stage) => ({
    db,
    columns: declarationOf(keyset.keyring, usersAt(stage)),
    batchSize: 10,
  })

  let [running, isOver, failure] = [[ORIGINAL], false]
  const clients = ['a', 'b', 'c'].map((name, i) =>
    clientOf(name, i * 1e6, () => running.map((one) => versions[one])),
  )
  const answered = clients.map(() => 0)
  const traffic = clients.map(async (client, i) => {
    for (; !isOver && !failure; answered[i]++)
      await client.request().catch((error) => {
        failure ??= new Error(
          `A request failed while the versions ${running} ran: ${error.message}`,
          {
            cause: error,
          },
        )
      })
  })
  async function serve(requests) {
    const wanted = answered.map((count) => count + requests)
    while (!failure && answered.some((count, i) => count < wanted[i])) await sleep(5)
    if (failure) throw failure
  }
  async function deploy(stage) {
    running = [...running, stage]
    await serve(12)
    running = [stage]
    // The last request to the earlier version has ended by then.
    await serve(2)
  }
  async function alter(statements) {
    expect(statements).not.toEqual([])
    await schema.run(statements)
  }
  const stagesAt = async (stage) => (await plan(jobAt(stage))).columns.map((column) => column.stage)
  const nextAt = async (stage) =>
    (await plan(jobAt(stage))).columns.flatMap(({ next }) => next?.statements ?? [])
  async function migrateAt(stage, more = {}) {
    const { failed, migrated, columns } = await migrate({
      ...jobAt(stage),
      journal: join(folder, 'journal'),
      ...more,
    })
    expect(failed, JSON.stringify(columns.flatMap(({ failures }) => failures))).toBe(0)
    expect(migrated).toBeGreaterThan(0)
    expect(await scan(jobAt(stage))).toMatchObject({ stale: 0, unreadable: 0 })
  }
  const envelopes = async () =>
    (await storedIn(database, { table: 'users' })).map(
      ({ email, card }) => [email, card].filter(isEnvelope).length,
    )

  try {
    await serve(15)
    await alter((await plan(jobAt(FILLING))).statements)
    await deploy(FILLING)
    await migrateAt(FILLING)
    expect(await stagesAt(FILLING)).toEqual(Array(4).fill('filled'))
    const unique = await nextAt(FILLING)
    await alter(unique)
    await deploy(FILLED)
    expect(new Set(await envelopes())).toEqual(new Set([0]))
    await deploy(ENCRYPTING)
    await migrateAt(ENCRYPTING)
    await schema.dropOld()
    await deploy(ENCRYPTED)
    await alter(await nextAt(ENCRYPTED))
    expect(await stagesAt(ENCRYPTED)).toEqual(Array(4).fill('enforced'))
    await expect(rawOf(database).insert('users', [{ id: -1, email: 'raw@x' }])).rejects.toThrow(
      /check|failed validation/i,
    )

    const steps = []
    const rotation = await rotate({
      ...jobAt(ENCRYPTED),
      keyset,
      onStep: ({ name }) => steps.push(name),
    })
    expect(rotation).toMatchObject({ done: true, migration: { failed: 0 } })
    expect(steps).not.toContain('warn')
    expect(new Set(await envelopes())).toEqual(new Set([2]))

    await deploy(ENCRYPTING)
    await schema.addOld()
    await expect(migrate({ ...jobAt(FILLED), rollBack: true })).rejects.toThrow(
      /Drop it first|The validator/,
    )
    await alter((await plan(jobAt(FILLED))).statements)
    await deploy(FILLED)
    await schema.clearOld()
    await migrateAt(FILLED, { rollBack: true })
    expect(new Set(await envelopes())).toEqual(new Set([0]))
    await deploy(FILLING)
    await schema.dropUniqueTokens()
    await deploy(ORIGINAL)
    await serve(3)
  } finally {
    isOver = true
    await Promise.all(traffic)
  }

  const users = clients.flatMap((client) => client.users)
  expect(await envelopes()).toHaveLength(users.length)
  for (const user of users) expect(await versions[ORIGINAL].logIn(user.email)).toEqual([user])
}

/** With the ORM's first version, on PostgreSQL and MySQL, or on MongoDB. */
export function describeAdoption(harness) {
  const setups = ['PostgreSQL', 'MySQL', 'MongoDB'].flatMap(
    (name) => harness.setups.find((one) => one.name === name) ?? [],
  )
  for (const setup of setups)
    test(
      `${harness.name} adopts encryption under load on ${setup.name}, and goes back`,
      { timeout: 240_000 },
      () => walk(harness, setup),
    )
}
