import Sqlite from 'better-sqlite3'
import { describe, expect, it } from 'vitest'
import { parseEnvFile } from '../../src/cli/env-file.js'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { sh } from '../support/command.js'
import { CHEAP } from '../support/helpers.js'
import { configOf, projectWith } from './project.js'

const parse = (text, environment = {}) => Object.fromEntries(parseEnvFile(text, environment))
const reference = (name) => `\${${name}}`

describe('the syntax', () => {
  it.each([
    ['A="x y"\nB=\'z\'\nC=`q`', { A: 'x y', B: 'z', C: 'q' }],
    ['export A=1\nexport\t B = 2 \n\tC=3\t', { A: '1', B: '2', C: '3' }],
    ['A=1 # c\nB="a#b" # "c"\n  # C=1\nD= # c\n#E=2', { A: '1', B: 'a#b', D: '' }],
    ['A=1\r\nB="a\r\nb"\rC=3\r\r\n', { A: '1', B: 'a\nb', C: '3' }],
    ['A="a\\nb"\nB=\'a\\nb\'\nC=c:\\new', { A: 'a\nb', B: 'a\\nb', C: 'c:\\new' }],
    ['A= \nB=2\n   \nC=3\na title\nD=a=b', { A: '', B: '2', C: '3', D: 'a=b' }],
    ['A="x\nB=inside\n"\nA="x\nB=inside\n"', { A: 'x\nB=inside\n' }],
    [`A=${reference('B')}/$SET\nB="${reference('C:-c')}"`, { A: 'c/set', B: 'c' }],
    [
      `SET=file\nA=${reference('SET')}\nB='$SET'\nC=5$ or $5`,
      { A: 'set', B: '$SET', C: '5$ or $5' },
    ],
  ])('reads %j', (text, values) => expect(parse(text, { SET: 'set' })).toEqual(values))

  it.each([
    [`A=${reference('NONE')}`, /refers to NONE, which is not set/],
    [`A=${reference('A')},x`, /no sure value/],
    [`A=${reference('Z:?no')}`, /cannot be expanded/],
    [`A='${reference('Z')}'`, /single quotes/],
    ['A=hun$ter2', /^has a \$ that cannot be expanded/],
    ['A=$(cat everseal.key)', /cannot be expanded/],
    ['A=hun#ter2', /comment/],
    ['A="c:\\data"', /backslash/],
    ['A=hun\\$Z', /backslash/],
    ['A="hun\\"ter2"', /quotes/],
    ['A="hunter2', /quotes/],
    ['A=“hunter2”', /quotes/],
    ['A: hunter2', /NAME=value/],
    ['A=1\nA=2', /again on line 3/],
  ])('does not guess at %j, and reads on', (text, problem) => {
    const values = parse(`\n${text}\nZ="z"`)
    expect(values).toEqual({ A: { line: 2, problem: expect.stringMatching(problem) }, Z: 'z' })
    expect(values.A.problem).not.toMatch(/hun|ter2/)
  })
})

const key = generateKey({ id: 'main' })
const stored = createKeyring({ keys: key }).encryptSync('x', { context: 'users.ssn' })
const settings = `EVERSEAL_KEYS=${key}\r\nDATABASE_URL="file:./shop.db"\r\n`
const ONE_COLUMN = '--table users --column ssn --context users.ssn'

function createShop(path, value = stored) {
  const db = new Sqlite(path)
  db.exec('CREATE TABLE users (id integer PRIMARY KEY, ssn text)')
  db.prepare('INSERT INTO users (ssn) VALUES (?)').run(value)
  db.close()
}

function shopWith(envFile, code = '') {
  const project = projectWith({
    '.env': envFile,
    'everseal.config.mjs': configOf('{ users: { ssn: {} } }', code),
  })
  createShop(project.path('shop.db'))
  return project
}

describe('a command', () => {
  it.each([
    ['a BOM', `\ufeff${settings}`],
    ['UTF-16', Buffer.from(`\ufeff${settings}`, 'utf16le')],
    ['a legacy code page', Buffer.from(`# Schlüssel\r\nSHOP=Café\r\n${settings}`, 'latin1')],
    ['doubts that nothing asks about', `A=${reference('NONE')}\nB="\n${settings}`],
  ])('reads an .env with %s, in both forms and as a key file', async (_, content) => {
    const { run } = shopWith(content)
    for (const flags of ['', ONE_COLUMN, `${ONE_COLUMN} --key-file .env`])
      expect(await run(`scan --check ${flags}`)).toMatchObject({ code: 0, stderr: '' })
  })

  it('prefers the environment', async () => {
    const { run, path } = shopWith(settings)
    createShop(path('other.db'))
    expect((await run('scan', { DATABASE_URL: 'sqlite:other.db' })).stdout).toContain('other.db')
  })

  it.each([
    'process.env.OLD',
    "(await import('node:process')).env.OLD",
    "process.env.PATH += ':x'; const { OLD } = process.env",
  ])('refuses a value that it could only guess, once the config reads %s', async (code) => {
    const { run } = shopWith(Buffer.from(`${settings}OLD=hunter2é`, 'latin1'), code)
    const { code: status, stderr } = await run('scan')
    expect([status, stderr]).toEqual([2, expect.stringMatching(/OLD, on line 3 of .env, .*UTF-8/)])
    expect(stderr).not.toContain('hunter2')
    expect((await run('scan', { OLD: 'x' })).code).toBe(0)
  })

  it('refuses a URL with a variable that is not set', async () => {
    const { run } = shopWith(`EVERSEAL_KEYS=${key}\nDATABASE_URL=sqlite:${reference('NAME')}.db`)
    expect((await run('scan')).stderr).toMatch(/DATABASE_URL, on line 2 of .env, refers to NAME/)
    expect((await run('scan', { NAME: 'shop' })).code).toBe(0)
    expect((await run('scan --db sqlite:shop.db')).code).toBe(0)
  })

  it('leaves a password from the environment as the secret that writes', async () => {
    const { run, path } = projectWith({ '.env': settings })
    createShop(
      path('shop.db'),
      encryptSync('x', 'pw', { context: 'users.ssn', cost: CHEAP.scrypt }),
    )
    const { stderr } = await run(`migrate ${ONE_COLUMN}`, { EVERSEAL_PASSWORD: 'pw' })
    expect(stderr).toMatch(/the keys in .env are not used/)
    expect((await run(`scan ${ONE_COLUMN}`, { EVERSEAL_PASSWORD: 'pw' })).stdout).toContain(
      'keys[0]',
    )
  })

  it('passes over a folder called .env, and reads no .env to encrypt', async () => {
    const { root: cwd, run } = shopWith(settings)
    expect((await run('encrypt --text')).code).toBe(3)
    await sh('rm .env; mkdir .env', { cwd })
    const env = { EVERSEAL_KEYS: key, DATABASE_URL: 'sqlite:shop.db' }
    expect(await run('scan', env)).toMatchObject({ code: 0, stderr: '' })
  })

  it("finds a relative file beside Prisma's schema, and does not choose between two", async () => {
    const { root: cwd, run } = shopWith(settings)
    await sh('mkdir prisma; cp shop.db prisma', { cwd })
    expect(await run('migrate')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('shop.db or prisma/shop.db'),
    })
    expect((await run('scan --db file:shop.db')).code).toBe(0)
    await sh('rm shop.db', { cwd })
    expect(await run('scan')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('prisma/shop.db'),
      stderr: expect.stringContaining('taken to mean prisma/shop.db'),
    })
  })
})
