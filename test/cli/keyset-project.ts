// A user's folder whose config has a keyset, and a table of users under it.
import { expect, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { createKeyset, fileStore, keyWrapper, openKeyset, sqlStore } from '../../src/keys/index.js'
import { onTerminal } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { projectWith } from './project.js'

export const MASTER_KEY = generateKey()
export const ASKED = 'Type "yes" to go on: '

const TABLES = {
  users: { email: { deterministic: true }, phone: { bindRow: true, indexes: { phone_index: {} } } },
}
export const DECLARE = `defineColumns(keyset.keyring, ${JSON.stringify(TABLES)})`
const EXPORTS = `export const keyset = defineKeyset(source)\nexport default ${DECLARE}`

/** `more` is code, for the keyset's other options. */
export function configOf({
  exports = EXPORTS,
  store = "fileStore('keyset.json')",
  more = '',
} = {}) {
  return `import { defineColumns } from 'everseal/db'
import { defineKeyset, fileStore, keyWrapper, openKeyset, sqlStore, textStore } from 'everseal/keys'
const source = { store: ${store}, wrappers: [keyWrapper(() => process.env.MASTER_KEY)], ${more} }
${exports}`
}

export const statesOf = ({ keys }) => keys.map(({ id, state }) => `${id} ${state}`)

/** The keyset has `ids`, as if imported, and the rows are under the first. On SQLite it is in a file, so commands get --confirm-names. */
export async function shop(options = {}) {
  const { on = DATABASES[0], ids = ['k001'], rows = 3, refreshMs = 50, width = 200 } = options
  const database = await on.open()
  onTestFinished(() => database.close())
  const store = on.isServer ? 'sqlStore(process.env.DATABASE_URL)' : undefined
  const env = { MASTER_KEY, DATABASE_URL: database.url }
  const project = projectWith({ 'everseal.config.mjs': configOf({ store, ...options }) }, env)
  const names = `${database.url.slice('sqlite:'.length)} + ${project.path('keyset.json')}`
  const confirmed = (line) =>
    !on.isServer && /^(rotate|keys destroy)/.test(line) && !line.includes('--no-database')
      ? `${line} --confirm-names '${names}'`
      : line
  const source = {
    store: on.isServer ? sqlStore(database.connection) : fileStore(project.path('keyset.json')),
    wrappers: [keyWrapper(MASTER_KEY)],
    refreshMs,
    onError() {},
  }
  const keyset = await createKeyset(source, { keys: ids.map((id) => generateKey({ id })) })
  onTestFinished(() => keyset.close())
  const { users } = defineColumns(keyset.keyring, TABLES)

  await database.run(
    `CREATE TABLE users (id integer PRIMARY KEY, email varchar(${width}), phone text, phone_index varchar(64), note text)`,
  )
  for (let id = 1; id <= rows; id++) {
    await database.run('INSERT INTO users (id, email, phone, phone_index) VALUES (?, ?, ?, ?)', [
      id,
      users.email.encryptSync(`${id}@example.com`),
      users.phone.encryptSync(`555-${id}`, id),
      users.phone.indexes.phone_index.token(`555-${id}`),
    ])
  }

  return {
    ...project,
    names,
    runUnconfirmed: project.run,
    run: (line) => project.run(confirmed(line)),
    converse: (line, answer) =>
      onTerminal(`everseal ${confirmed(line)}`, {
        ...project.options,
        dialogue: [[ASKED, answer]],
      }),
    database,
    keyset,
    users,
    async states() {
      const stored = await openKeyset(source)
      const states = statesOf(stored)
      stored.close()
      return states
    },
    async json(line, code = 0) {
      const result = await project.run(`${confirmed(line)} --json`)
      expect(result.code, result.stderr).toBe(code)
      return JSON.parse(result.stdout)
    },
  }
}

export function expectRefusal({ code, stderr }, pattern, wanted = 2) {
  expect(stderr).toMatch(pattern)
  expect(code).toBe(wanted)
}
