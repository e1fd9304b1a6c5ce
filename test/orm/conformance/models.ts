// Tables in no ORM's terms, those that the query cases use, and a way to their rows with no adapter.
import { createKeyring, isEnvelope } from '../../../src/index.js'
import { createField, defineColumns } from '../../../src/jobs/index.js'
import { keyring, mapValues, PROFILE } from '../support.js'

/**
 * A column has the `type` integer, text, binary, json or date. It may have a `width`, a `default`, its
 * `name` in the database, the flags `primary`, `unique` and `array`, and `references`, which is
 * `[model, property]` and makes the relations `parent` and `children`. It is encrypted if it has a
 * `field`, which `declare` makes from `declared`.
 *
 * `more` may have a `table` other than the name, a list of columns that are `unique` together, and
 * the SQL of a `check`, a `partialIndex`, an `indexExpression` or a `generated` column.
 */
export function model(name, columns, more = {}) {
  const described = Object.entries(columns).map(([property, column]) => ({
    property,
    name: property.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
    ...column,
  }))
  return { name, table: name, columns: described, ...more }
}

const TYPES = ['integer', 'text', 'binary', 'json', 'date']
export const [integer, text, binary, json, date] = TYPES.map((type) => (more?) => ({
  type,
  ...more,
}))
export const id = integer({ primary: true })

const byName = (columns, key) =>
  Object.fromEntries(columns.filter((one) => one[key]).map((one) => [one.name, one[key]]))
export const fieldsOf = ({ columns }) => byName(columns, 'field')
export const isEncrypted = ({ columns }) => columns.some(({ field }) => field)
export const columnOf = ({ columns }, property) => columns.find((one) => one.property === property)

export const nameOf = (given, property) => columnOf(given, property).name

/** Each foreign key, with the names of the model that has it and of the one that it refers to. */
export const linksOf = (models) =>
  models.flatMap(({ name: child, columns }) =>
    columns
      .filter(({ references }) => references)
      .map(({ property: key, name, references: [parent, target] }) => {
        return { child, key, name, parent, target }
      }),
  )

export const declarationOf = (keyring, ...models) =>
  defineColumns(
    keyring,
    Object.fromEntries(models.map(({ table, columns }) => [table, byName(columns, 'declared')])),
  )

export function declare(keyring, given, options?) {
  const declared = { [given.table]: byName(given.columns, 'declared') }
  const fields = defineColumns(keyring, declared, options)[given.table]
  return { ...given, columns: given.columns.map((one) => ({ ...one, field: fields[one.name] })) }
}

/** The model with more settings for each of its encrypted columns. */
export function redeclared(given, more, keys = keyring, options?) {
  const columns = given.columns.map((one) => ({
    ...one,
    declared: one.declared && { ...one.declared, ...more(one) },
  }))
  return declare(keys, { ...given, columns }, options)
}
export const under = (keys, given) => declare(createKeyring({ keys }), given)

const email = text({ declared: { deterministic: true } })
const phone = text({ name: 'home_phone', declared: { indexes: { phone_index: {} } } })
const ssn = text({ declared: {} })

export const PEOPLE = model('people', {
  id,
  team: integer({ references: ['teams', 'id'] }),
  name: text(),
  email,
  phone,
  phoneIndex: text(),
  age: text({ declared: { type: 'integer', indexes: { age_index: {} } } }),
  ageIndex: text(),
  ssn,
})
export const TWINS = model('twins', {
  id,
  team: integer({ references: ['twin_teams', 'id'] }),
  name: text(),
  email: text(),
  phone: text({ name: phone.name }),
  age: integer(),
  ssn: text(),
})
export const [TEAMS, TWIN_TEAMS] = ['teams', 'twin_teams'].map((name) => model(name, { id }))

export const LOGINS = model('logins', { id, email: { ...email, unique: true } })
export const CALLERS = model('callers', { id, phone, phoneIndex: text({ unique: true }) })
export const LOOKUP = { normalize: 'lowercase', key: 'lookup' }
export const MEMBERS = model('members', {
  id,
  name: text(),
  email: text({ width: 400, unique: true, declared: { indexes: { email_index: LOOKUP } } }),
  emailIndex: text({ width: 64, unique: true }),
  city: text({ declared: { indexes: { city_index: { ...LOOKUP, normalize: 'unaccented' } } } }),
  cityIndex: text(),
})
const ofTenant = (more) => text({ declared: { tenant: 'org', ...more } })
export const NOTES = model('notes', {
  id: text({ width: 40, primary: true }),
  org: text({ width: 40 }),
  ssn: ofTenant({ bindRow: true }),
  title: ofTenant({ indexes: { title_index: {} } }),
  titleIndex: text(),
  email: ofTenant({ indexes: { email_index: LOOKUP } }),
  emailIndex: text(),
})
const [short, tiny] = [{ ...ssn, width: 100 }, text({ width: 20 })]
export const NARROW = model('narrow', { id, ssn: short, email, phone, phoneIndex: tiny })
export const codesWith = (indexes) =>
  model('codes', { id, code: text({ declared: { indexes } }), a: text(), b: text(), c: text() })

/** Every text here has a mark that `PLAINTEXT` finds, and that no base64 or hex contains. */
export const PLAINTEXT = /@x|\+1 55|\+44 |078\.05|219\.09|hunter\./

/** Each kind of column, with a value. One that `needs` what an ORM lacks is left out for it. */
const KINDS = {
  email: { ...email, value: 'ada@x' },
  ssn: { ...ssn, value: '078.05' },
  born: text({ declared: { type: 'date', deterministic: true }, value: new Date('1815-12-10') }),
  admin: text({ declared: { type: 'boolean', indexes: { admin_index: {} } }, value: false }),
  adminIndex: text(),
  ratio: text({ declared: { type: 'number' }, value: 0.5 }),
  extra: text({ declared: { type: 'json' }, value: { a: [1, 'hunter.1'] } }),
  zip: text({
    declared: { indexes: { zip_index: { normalize: 'digits', output: 'bytes' } } },
    value: '219.09',
  }),
  zipIndex: binary(),
  card: binary({
    declared: { type: 'bytes', output: 'bytes', deterministic: true },
    value: Uint8Array.of(0, 255, 4),
  }),
  pin: binary({
    declared: { output: 'bytes', deterministic: true },
    value: 'hunter.2',
    needs: 'text in a binary column',
  }),
  settings: json({
    declared: { paths: ['smtp.password'] },
    value: { smtp: { host: 'mail', password: 'hunter.3' }, list: [1] },
  }),
  notes: text({
    declared: { paths: ['pin'] },
    value: { pin: 'hunter.4' },
    needs: 'a document in a text column',
  }),
  profile: text({ declared: {}, value: PROFILE, needs: 'an object with no declared type' }),
}
export function recordsFor(lacks) {
  const kinds = Object.entries(KINDS).filter(([, { needs }]) => !lacks[needs])
  return model('records', { id, ...Object.fromEntries(kinds) })
}

/** With fields from `createField`, in the table of `recordsFor`. */
export function undeclared(keyring) {
  const field = (label, options?) => ({ field: createField(keyring, label, options) })
  return model('records', {
    id,
    email: text(field('email', { deterministic: true })),
    pin: binary(field('pin', { deterministic: true, output: 'bytes' })),
    profile: text(field('profile')),
  })
}

export function sqlTypeOf({ type, width }, { family, binary }) {
  const json = { postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[family]
  const date = family === 'postgres' ? 'timestamptz' : 'datetime'
  return width ? `varchar(${width})` : ({ binary, json, date }[type] ?? type)
}

/** A way to a table's cells with no adapter. A database without SQL brings its own. */
export const rawOf = ({ raw, run }) =>
  raw ?? {
    /** With no constraint but the primary key, so that only an adapter can refuse a write. */
    create: ({ table, columns }, setup) =>
      run(
        `CREATE TABLE ${table} (${columns.map((one) => `${one.name} ${sqlTypeOf(one, setup)}`)}, PRIMARY KEY (id))`,
      ),
    clear: (table) => run(`DELETE FROM ${table}`),
    insert: (table, rows) =>
      run(
        `INSERT INTO ${table} (${Object.keys(rows[0])}) VALUES ${rows.map((cells) => `(${Object.keys(cells).map(() => '?')})`)}`,
        rows.flatMap(Object.values),
      ),
    set: (table, id, name, cell) => run(`UPDATE ${table} SET ${name} = ? WHERE id = ?`, [cell, id]),
    all: (table) => run(`SELECT * FROM ${table} ORDER BY id`),
    addUnique: (table, name) => run(`CREATE UNIQUE INDEX ${name}_key ON ${table} (${name})`),
    dropUnique: (table, name, { family }) =>
      run(`DROP INDEX ${name}_key${family === 'mysql' ? ` ON ${table}` : ''}`),
  }

export const createTable = (database, setup, given) => rawOf(database).create(given, setup)

const indexesOf = (field) => Object.entries(field?.indexes ?? {})

/** The field of a row's tenant, and the row's key if the field wants it. */
async function fieldIn(row, { field, declared }) {
  const tenant = row[declared?.tenant]
  return [
    tenant == null ? field : await field.forTenant(tenant),
    field?.bindRow ? row.id : undefined,
  ]
}

async function cellsOf({ columns }, row) {
  const cells = Object.fromEntries(columns.map(({ name }) => [name, null]))
  for (const one of columns.filter(({ property }) => property in row)) {
    const [{ property, name }, [field, key]] = [one, await fieldIn(row, one)]
    cells[name] = field ? field.encryptSync(row[property], key) : row[property]
    for (const [column, index] of indexesOf(field)) cells[column] = index.token(row[property])
  }
  return cells
}

/**
 * Replaces the table's rows. `writerOf` gives the model under whose keys a row is stored, and `spoil`
 * may change its cells.
 */
export async function fill(
  database,
  given,
  rows,
  writerOf = (_row) => given,
  spoil = (_cells) => {},
) {
  await rawOf(database).clear(given.table)
  if (rows.length === 0) return
  const all = await Promise.all(rows.map((row) => cellsOf(writerOf(row), row)))
  all.forEach(spoil)
  await rawOf(database).insert(given.table, all)
}

export const storedIn = (database, { table }) => rawOf(database).all(table)

/** Buffers and other byte arrays, made equal. */
export const withPlainBytes = (row) =>
  mapValues(row, (value) => (value instanceof Uint8Array ? Uint8Array.from(value) : value))

/** The rows as their fields read them, without tokens. A plain cell or a wrong token throws, unless that of a legacy row `mayBeStale`. */
export async function valuesIn(database, given, mayBeStale = false) {
  const tokens = given.columns.flatMap(({ field }) => indexesOf(field).map(([name]) => name))
  const spell = (token) => (token == null ? 'NULL' : Buffer.from(token).toString('hex'))
  async function open(cells, one) {
    const [{ name }, [field, key]] = [one, await fieldIn(cells, one)]
    const value = field ? field.decryptSync(cells[name], key) : cells[name]
    for (const [column, index] of mayBeStale && !(cells[name] && isEnvelope(cells[name]))
      ? []
      : indexesOf(field)) {
      if (!(value == null ? [null] : index.tokens(value)).map(spell).includes(spell(cells[column])))
        throw new Error(`Row ${cells.id} has the wrong token in ${column}.`)
    }
    return value
  }
  const columns = given.columns.filter(({ name }) => !tokens.includes(name))
  const entriesOf = (cells) => columns.map(async (one) => [one.property, await open(cells, one)])
  const rowOf = async (cells) =>
    withPlainBytes(Object.fromEntries(await Promise.all(entriesOf(cells))))
  return Promise.all((await storedIn(database, given)).map(rowOf))
}
