// One application's models twice: with the plugin, and as a plain twin in another database.
import { inspect } from 'node:util'
import { defineColumns } from '../../../src/jobs/index.js'
import { encryptedFields } from '../../../src/orm/mongoose.js'
import { keyring } from '../support.js'
import { connect, openDatabase } from './versions.js'

/** Each secret has a mark that no base64 or hex contains. */
export const SECRET = /~/

export const DECLARED = {
  email: { indexes: { emailIndex: { normalize: 'lowercase', key: 'lookup' } } },
  note: { filter: { maxRows: 100 } },
  born: { type: 'date', filter: { maxRows: 100 }, indexes: { bornIndex: {} } },
  admin: { type: 'boolean', indexes: { adminIndex: {} } },
  photo: { type: 'bytes', output: 'bytes' },
  prefs: { type: 'json' },
  settings: { paths: ['smtp.password', 'keys.*.secret'] },
  'profile.ssn': { indexes: { 'profile.ssnIndex': {} } },
  'address.street': {},
  'cards.*.number': { indexes: { 'cards.*.numberIndex': {} } },
  'cards.*.pins.*': {},
  'tags.*': { deterministic: true },
  'vault.pin': {},
  salary: { type: 'integer', indexes: { salaryIndex: {} } },
}

export const declare = (more = (_path) => ({}), keys = keyring, options?) => {
  const users = Object.entries(DECLARED).map(([path, one]) => [path, { ...one, ...more(path) }])
  return defineColumns(keys, { users: Object.fromEntries(users) }, options)
}

export function modelsOf(mongoose, columns?) {
  const { Schema } = mongoose
  const { Mixed } = Schema.Types
  const card = new Schema({ _id: Number, kind: String, number: String, pins: [String] })
  const schema = new Schema({
    ...{ _id: Number, name: String, org: String, team: { type: Number, ref: 'Team' } },
    ...{ email: { type: String, trim: true, match: /@/ }, note: String, born: Date },
    ...{ admin: { type: Boolean, default: false }, photo: Buffer, prefs: Mixed, settings: Mixed },
    profile: { ssn: String, nick: String },
    address: new Schema({ street: String, city: String }, { _id: false }),
    ...{ cards: [card], tags: [String], access: [String], vault: { type: Map, of: String } },
  })
  if (columns) schema.plugin(encryptedFields(columns.users))
  const User = mongoose.model('User', schema)
  const Staff = User.discriminator('Staff', new Schema({ salary: Number }))
  const Team = mongoose.model(
    'Team',
    new Schema({ _id: Number, lead: { type: Number, ref: 'User' } }),
  )
  return { User, Staff, Team, connection: mongoose.connection }
}

const card = (_id, number, ...pins) => ({ _id, kind: _id % 2 ? 'visa' : 'amex', number, pins })
export const USERS = [
  {
    ...{
      _id: 1,
      name: 'Ada',
      org: 'acme',
      team: 1,
      email: 'ada~@x',
      note: 'first~ line\nsecond~\n',
    },
    ...{
      born: new Date('1815-12-10'),
      admin: true,
      photo: Buffer.from('png~'),
      prefs: { theme: 'dark~', list: [1] },
    },
    settings: { smtp: { host: 'mail', password: 'hunter~' }, keys: [{ name: 'a', secret: 's~' }] },
    ...{ profile: { ssn: '078~', nick: 'A' }, address: { street: 'Elm~', city: 'Bath' } },
    ...{
      cards: [card(1, '41~', 'p~', 'q~'), card(2, '37~')],
      tags: ['red~', 'blue~'],
      access: ['admin'],
      vault: { pin: '1~', open: 'yes' },
    },
  },
  {
    ...{
      _id: 2,
      name: 'Bob',
      org: 'acme',
      team: 1,
      email: 'bob~@x',
      note: 'Second~',
      born: new Date('1990-01-01T12:00Z'),
    },
    ...{
      prefs: 'text~',
      profile: { ssn: '219~' },
      cards: [card(3, '41~'), card(4, null)],
      tags: ['red~'],
    },
  },
  { _id: 3, name: 'Cy', org: 'zeta', team: 2, email: null, note: null, __t: 'Staff', salary: 90 },
  { _id: 4, name: 'Dee', org: 'zeta', team: 2, __t: 'Staff', salary: 70, email: 'dee~@x' },
]

export async function openSide(setup, columns?, server?) {
  const [database, sent] = [await openDatabase(server), []]
  const mongoose = await connect(setup, database, (command) => sent.push(command))
  const models = modelsOf(mongoose, columns)
  return {
    ...{ ...models, mongoose, database, sent },
    stored: () => database.connection.collection('users').find().sort('_id').toArray(),
    async close() {
      await mongoose.disconnect()
      await database.close()
    },
  }
}

export const textOf = (value) => inspect(value, { depth: 20, maxArrayLength: null })

/** A result as the application sees it. Bytes and dates keep their kinds. */
export function seen(value) {
  if (value?.toObject) return seen(value.toObject({ flattenMaps: true }))
  if (value?._bsontype === 'Binary') return { binary: value.toString('hex') }
  if (Array.isArray(value)) return Array.from(value, seen)
  if (
    value === null ||
    typeof value !== 'object' ||
    value instanceof Date ||
    value instanceof Uint8Array
  )
    return value
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, seen(item)]))
}
