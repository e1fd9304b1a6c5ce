// Uses the manual's MikroORM recipe. recipes.test.ts runs it before a rotation, and then during one.
import { deepStrictEqual as equal, match, rejects, throws } from 'node:assert/strict'
import { MikroORM, wrap } from '@mikro-orm/postgresql'
import { createKeyring, generateKey } from 'everseal'
import { defineColumns } from 'everseal/db'
import columns from './everseal.config.js'
import { Encrypted, findByEmail, oneOf, User } from './recipe.js'

const { email, born, phone } = columns.users
const log = []
const orm = await MikroORM.init({
  clientUrl: process.env.DATABASE_URL,
  entities: [User],
  debug: ['query', 'query-params'],
  colors: false,
  logger: (line) => log.push(line),
})
const fork = () => orm.em.fork()
const user = (id, email) => ({ id, email, born: new Date(id) })
const idsOf = (users) => users.map(({ id }) => id).sort()
const find = async (where) => idsOf(await fork().find(User, where))

async function sentBy(em) {
  const start = log.length
  await em.flush()
  return log.slice(start).join('\n')
}

async function before() {
  const em = fork()
  em.create(User, user(1, 'ada@x'))
  em.create(User, user(2, 'bob@x'))
  match(await sentBy(em), /insert/)
  equal(await sentBy(em), '')
}

async function searches() {
  await fork().insert(User, { id: 3, email: 'ada@x', born: null })
  equal(idsOf(await findByEmail(fork(), 'ada@x')), [1, 3])
  equal(await find({ email: oneOf(email, 'bob@x', "no?body's") }), [2])
  equal(await find({ $not: { email: oneOf(email, 'ada@x') } }), [2])
  equal(await find({ email: oneOf(email) }), [])
  equal(await find({ born: null }), [3])
  equal(await find({ born: { $ne: null } }), [1, 2])
  equal(await fork().count(User, { email: oneOf(email, 'ada@x') }), 2)
  throws(() => oneOf(born, new Date(1)), /cannot be searched/)
}

async function refusals() {
  const operators = ['$eq', '$ne', '$like', '$ilike', '$re', '$gt']
  const conditions = ['ada@x', '', ['ada@x'], { $nin: ['ada@x'] }, /ada/]
  for (const email of [...conditions, ...operators.map((name) => ({ [name]: 'ada%' }))]) {
    for (const query of [
      () => fork().find(User, { email }),
      () => fork().count(User, { $or: [{ id: 0 }, { email }] }),
      () => fork().nativeUpdate(User, { email }, { born: null }),
      () => fork().nativeDelete(User, { email }),
      () => fork().createQueryBuilder(User, 'u').where({ 'u.email': email }).getResult(),
    ])
      await rejects(async () => query(), /users.email is encrypted/, `${query} took ${email}`)
  }
  throws(() => new Encrypted(phone), /blind index/)
  const keyring = createKeyring({ keys: [generateKey()] })
  const { bound } = defineColumns(keyring, { users: { bound: { bindRow: true } } }).users
  throws(() => new Encrypted(bound).convertToDatabaseValue('x'), { code: 'INVALID_ARGUMENT' })
}

async function flushes() {
  const em = fork()
  const [ada, bob] = await em.findAll(User, { orderBy: { id: 'asc' } })
  equal(wrap(ada).toObject(), user(1, 'ada@x'))
  equal(await sentBy(em), '')
  await em.findAll(User)
  await em.refresh(ada)
  em.assign(ada, user(1, 'ada@x'))
  equal(await sentBy(em), '')

  ada.born.setTime(1000)
  match(await sentBy(em), /update "users" set "born" = '[^']+' where/)
  ada.born = new Date(1001)
  bob.email = 'bob@y'
  match(await sentBy(em), /update/)
  equal(await sentBy(em), '')
}

async function otherWrites() {
  await fork().insertMany(User, [user(4, 'native@x'), user(5, 'upsert@x')])
  await fork().nativeUpdate(User, { email: oneOf(email, 'native@x') }, { email: 'native@y' })
  const em = fork()
  equal({ ...(await em.upsert(User, user(5, 'upsert@y'))) }, user(5, 'upsert@y'))
  equal({ ...(await em.upsertMany(User, [user(6, 'many@x')]))[0] }, user(6, 'many@x'))
  equal(await sentBy(em), '')
  await fork().createQueryBuilder(User).insert(user(7, 'builder@x')).execute()
  await fork().createQueryBuilder(User).update({ email: 'builder@y' }).where({ id: 7 }).execute()
}

try {
  const phases = { before: [before], during: [searches, refusals, flushes, otherWrites] }
  for (const step of phases[process.argv[2]]) await step()
  equal(
    log.filter((line) => /@[xy]/.test(line)),
    [],
  )
} finally {
  await orm.close()
}
