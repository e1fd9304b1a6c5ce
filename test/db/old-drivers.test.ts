// No peer range keeps an old driver out. Each stand-in here lacks what its old versions lack.
import { spawnSync } from 'node:child_process'
import { mkdirSync, rmSync } from 'node:fs'
import { expect, it } from 'vitest'
import { generateKey } from '../../src/index.js'
import { applicationWith } from '../support/application.js'

const PG = 'exports.Client = class { on() {} async end() {} }'
const SQLITE = `module.exports = class {
  prepare() { return { raw: () => ({ all: () => [['3.9.2']] }) } }
  close() {}
}`

it.each([
  ['pg', PG, 'postgres://127.0.0.1/app?channel_binding=require', 'channel_binding=require'],
  ['pg', PG, 'postgres://127.0.0.1/app?sslnegotiation=direct', 'sslnegotiation=direct'],
  ['mysql2', '', 'mysql://127.0.0.1/app', 'version 3'],
  ['better-sqlite3', SQLITE, 'sqlite:app.db', 'SQLite 3.37'],
])('says when %s is too old (%#)', (driver, code, url, need) => {
  const { root, path, write } = applicationWith({ 'app.db': '' })
  const home = `node_modules/${driver}`
  rmSync(path(home))
  mkdirSync(path(home))
  const exports = { '.': './index.js', './promise': './index.js' }
  write(`${home}/package.json`, JSON.stringify({ version: '2.3.3', exports }))
  write(`${home}/index.js`, code)

  const { stderr, status } = spawnSync(
    process.execPath,
    ['node_modules/everseal/dist/cli.cjs', 'scan', '--db', url, '--table', 't', '--column', 'c'],
    { cwd: root, encoding: 'utf8', env: { EVERSEAL_KEYS: generateKey() } },
  )
  expect(stderr).toMatch(new RegExp(`too old .*${need}.* npm install ${driver}@`))
  expect(status).not.toBe(0)
})
