// The manual's store for D1, its tables and its rotation of a tenant, each put to work.
import { readFileSync } from 'node:fs'
import Sqlite from 'better-sqlite3'
import { transformSync } from 'esbuild'
import { describe, expect, it, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import * as everseal from '../../src/jobs/index.js'
import { createTenants, keyWrapper, sqlStore } from '../../src/keys/index.js'
import { ROOT } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { keepsTheContract } from './store-contract.js'
import { closing, statesOf } from './support.js'

const sample = (page, word) =>
  readFileSync(`${ROOT}docs/${page}.md`, 'utf8')
    .match(/(?<=^```\w+\n).*?(?=^```)/gms)
    .find((code) => code.includes(word))

function load(source, modules = {}) {
  const module = { exports: {} }
  const { code } = transformSync(source, { loader: 'ts', format: 'cjs' })
  new Function('module', 'require', code)(module, (name) => modules[name])
  return module.exports
}

describe('the store for D1', () => {
  keepsTheContract(() => {
    const db = new Sqlite().exec(sample('key-storage', '-- PostgreSQL'))
    const prepare = (sql) => ({
      bind: (...values) => ({ first: async () => db.prepare(sql).get(values) ?? null }),
    })
    return load(sample('key-storage', 'd1Store')).d1Store({ prepare })
  })
})

const WITH_URLS = DATABASES.filter(({ name }) => name !== 'PGlite')

it.each(WITH_URLS)('rotates a tenant in $name', { timeout: 60_000 }, async ({ family, open }) => {
  const { run, url, close } = await open()
  onTestFinished(close)
  await run(sample('key-storage', family === 'mysql' ? '-- MariaDB' : '-- PostgreSQL'))
  await run('CREATE TABLE users (id integer PRIMARY KEY, tenant_id text, ssn text)')
  const tenants = createTenants({
    store: sqlStore(url),
    wrappers: [keyWrapper(generateKey())],
    cache: { ttlMs: 2000 },
  })
  const fieldOf = (keyring) => everseal.createField(keyring, 'users.ssn', { bindRow: true })
  for (const [id, tenant] of ['acme', 'other'].entries()) {
    const ssn = await fieldOf((await tenants.create(tenant)).keyring).encrypt('078', id)
    await run('INSERT INTO users VALUES (?, ?, ?)', [id, tenant, ssn])
  }
  const before = await run('SELECT ssn FROM users ORDER BY id')

  const { rotateTenant } = load(sample('rotation', 'function rotateTenant('), {
    'everseal/db': everseal,
  })
  await rotateTenant(tenants, 'acme', url)

  const [acme, other] = await run('SELECT ssn FROM users ORDER BY id')
  const keyset = closing(await tenants.keyset('acme'))
  expect(statesOf(keyset)).toEqual(['disabled', 'primary'])
  expect([await fieldOf(keyset.keyring).decrypt(acme.ssn, 0), other]).toEqual(['078', before[1]])
})
