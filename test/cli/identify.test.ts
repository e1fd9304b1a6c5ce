// identify on a real column, with what it prints run through migrate, and the files that it reads.
import { createCipheriv, createHash } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import Cryptr from 'cryptr'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { decryptSync, encryptSync, generateKey } from '../../src/index.js'
import { onTerminal } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { typical } from '../support/legacy.js'
import { join, writeAws } from '../support/sdk-writers.js'
import { IMPORTS, projectWith } from './project.js'

const [KEY, OLD] = [generateKey(), 'an invented key of 32 characters']
const VALUES = Array.from({ length: 12 }, (_, i) => `Flat ${i}, 4 Quarry Lane, Northtown`)
const ivOf = (value) => createHash('md5').update(value).digest()

function seal(value, key = OLD) {
  const cipher = createCipheriv('aes-256-cbc', key, ivOf(value))
  return Buffer.concat([cipher.update(value), cipher.final()])
}
const withIv = (value, key) => Buffer.concat([ivOf(value), seal(value, key)]).toString('base64')

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('$name', ({ open }) => {
  let database: Awaited<ReturnType<typeof open>>
  beforeAll(async () => {
    database = await open()
  })
  afterAll(() => database.close())

  async function projectOn(table, rows, files = {}, env = {}) {
    await database.run(`CREATE TABLE ${table} (id integer PRIMARY KEY, v text, iv text)`)
    for (const [id, [value, iv = null]] of rows.entries())
      await database.run(`INSERT INTO ${table} VALUES (?, ?, ?)`, [id, value, iv])
    return projectWith(files, { OLD, EVERSEAL_KEYS: KEY, DATABASE_URL: database.url, ...env })
  }
  const opened = async (table) =>
    (await database.run(`SELECT v FROM ${table} WHERE id < ${VALUES.length} ORDER BY id`)).map(
      ({ v }) => decryptSync(v, KEY, { context: `${table}.v` }),
    )
  function declare({ path }, reader, tables) {
    const keyring = `createKeyring({ keys: process.env.EVERSEAL_KEYS, legacy: [${reader}] })`
    writeFileSync(
      path('everseal.config.mjs'),
      `${IMPORTS}export default defineColumns(${keyring}, ${tables})`,
    )
  }

  it('prints flags and a config line that both migrate the column', async () => {
    const sealed = encryptSync('new', KEY, { context: 'a.v' })
    const rows = [...VALUES.map((value) => [withIv(value)]), [null], [sealed]]
    const project = await projectOn('a', rows, { known: `${VALUES[7]}\r\n` })
    const report = await project.run(
      'identify --table a --column v --legacy-secret-env OLD --known-file known --known-row id=7',
    )
    const [counts, heading, flags, config] = report.stdout.split('\n')
    expect(counts).toBe('Looked at all 14 rows (NULL: 1, everseal envelopes: 1), and sampled 12.')
    expect(heading).toBe('node-cipheriv: confirmed, 12 of 12, and gives the known value')
    expect(config).toContain('secret: () => process.env.OLD,')
    for (const secret of [OLD, 'Quarry'])
      expect(report.stdout + report.stderr).not.toContain(secret)

    const single = 'migrate --table a --column v --context a.v'
    expect((await project.run(`${single} --journal one ${flags}`)).code).toBe(0)
    expect(await opened('a')).toEqual(VALUES)
    expect((await project.run('migrate --undo one --table a --column v')).code).toBe(0)
    declare(project, config, '{ a: { v: {} } }')
    expect((await project.run('migrate --journal two')).stdout).toMatch(/\b12\b/)
    expect(await opened('a')).toEqual(VALUES)
  })

  it.each([
    ['c', 'one row', VALUES.slice(0, 1)],
    ['d', 'rows that begin alike', VALUES.map((value) => `The same beginning: ${value}`)],
  ])('offers no reader that would cut the values of table %s: %s', async (table, _name, values) => {
    const rows = values.map((value) => {
      const cipher = createCipheriv('aes-256-cbc', OLD, ivOf('a constant'))
      return [Buffer.concat([cipher.update(value), cipher.final()]).toString('base64')]
    })
    const { run } = await projectOn(table, rows)
    const report = await run(`identify --table ${table} --column v --legacy-secret-env OLD`)
    expect(report).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('known value settles'),
    })
    expect(report.stdout).not.toContain('--legacy node')
  })

  it('reads an IV from its own column', async () => {
    const rows = VALUES.map((value) => [seal(value).toString('hex'), ivOf(value).toString('hex')])
    const project = await projectOn('b', rows, { known: VALUES[0] })
    const line = 'identify --table b --column v --legacy-secret-env OLD --known-file known --json'
    const without = await project.run(line)
    expect(without.code).toBe(1)
    expect(without.stdout).not.toMatch(/legacyReader|Quarry/)

    const [best] = JSON.parse((await project.run(`${line} --part iv=iv`)).stdout).matches
    expect(best).toMatchObject({
      confidence: 'confirmed',
      samples: [...VALUES.keys()],
    })
    declare(project, best.config, `{ b: ${best.steps[0].replace(/.*?: /, '')} }`)
    expect((await project.run('migrate --journal one')).code).toBe(0)
    expect(await opened('b')).toEqual(VALUES)
  })
})

it("uses the names of a file's table and column", async () => {
  const { secret, blob, value, options } = typical('lockbox', (one) => one.options.table)
  const { run } = projectWith({ rows: blob }, { OLD: secret })
  const names = `--table ${options.table} --column ${options.attribute}`
  const { stdout } = await run(`identify rows ${names} --legacy-secret-env OLD --json`)
  expect((await run(`decrypt rows ${JSON.parse(stdout).matches[0].flags}`)).stdout).toBe(value)
})

it('asks for the secret and the known value without showing them', async () => {
  const { options } = projectWith({ rows: withIv(VALUES[0]) })
  const dialogue = [
    ['Old secret: ', `${OLD}\r`],
    ['Known value: ', `${VALUES[0]}\r`],
  ]
  const { code, screen } = await onTerminal('everseal identify rows --prompt --known-prompt', {
    ...options,
    dialogue,
  })
  expect([code, screen]).toEqual([0, expect.stringMatching(/confirmed.*process\.env\.OLD_SECRET/s)])
  expect(screen).not.toMatch(/invented|Quarry/)
})

it('says when it has left some of a file out', async () => {
  const { secret, blob } = typical('fernet')
  const { run } = projectWith({ rows: `${blob}\n`.repeat(101) }, { OLD: secret })
  expect((await run('identify rows --legacy-secret-env OLD')).stdout).toContain('the first 100')
})

it('refuses the secret as an option, which the other flags would override', async () => {
  const flags = '--legacy cryptr --legacy-secret-env OLD --legacy-option-env secret=OLD'
  const result = await projectWith({ rows: 'x' }, { OLD }).run(`decrypt rows ${flags}`)
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining('Give the secret with') })
})

it('keeps the whole name of a nested option that has dots', async () => {
  const row = join(...writeAws(Buffer.from(OLD), 'Maple', { pairs: [['app.tenant', 'oak']] }))
  const reader = '--legacy aws-encryption-sdk --legacy-secret-env OLD'
  const line = `decrypt row ${reader} --legacy-option encryptionContext.app.tenant=oak`
  expect((await projectWith({ row }, { OLD }).run(line)).stdout).toBe('Maple')
})

it('names the format whose marker does not open', async () => {
  const { run } = projectWith({ rows: typical('fernet').blob }, { OLD })
  expect(await run('identify rows --legacy-secret-env OLD')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('marker of fernet'),
  })
})

it.each([
  ['rows --db sqlite:x', /needs --table/],
  ['--table a', /needs --column/],
  ['rows --table a --column v --part iv=iv', /do not go with a file/],
  ['--db sqlite:x --table a --column v --part value=iv', /the others/],
  ['rows --known-file rows', /only with the old secret/],
  ['rows --legacy-secret-env OLD --known-prompt', /needs a terminal/],
  ['rows --legacy-secret-env OLD --legacy-secret-encoding raw', /is for a --legacy-secret-file/],
])('refuses identify %s', async (line, message) => {
  const result = await projectWith({ rows: 'x' }, { OLD }).run(`identify ${line}`)
  expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(message) })
})

describe('a secret file', () => {
  it.each([
    ['one line\n', 'one line'],
    ['one line\n', 'one line\n'],
    ['two\nlines\n', 'two\nlines\n'],
  ])('is read either way where there is a tag (%j as %j)', async (file, secret) => {
    const row = new Cryptr(secret, { pbkdf2Iterations: 1000 }).encrypt('Maple')
    const reader = '--legacy cryptr --legacy-option pbkdf2Iterations=1000 --legacy-secret-file file'
    expect((await projectWith({ file, row }).run(`decrypt row ${reader}`)).stdout).toBe('Maple')
  })

  it.each([
    ['one line\n', 'one line', undefined],
    ['one line\n', 'one line\n', 'raw'],
    [Buffer.of(0xff, 0, 0x0a), Buffer.of(0xff, 0, 0x0a), 'raw'],
  ])(
    'needs a flag where there is none, which identify prints (%#)',
    async (file, secret, encoding) => {
      const row = withIv(VALUES[0], createHash('sha256').update(secret).digest())
      const { run } = projectWith({ "old app's key": file, row })
      const report = await run(`identify row --legacy-secret-file "old app's key" --json`)
      const [{ flags, config, secretIndex }] = JSON.parse(report.stdout).matches
      expect([/encoding (raw)/.exec(flags)?.[1], secretIndex]).toEqual([encoding, 0])
      expect(config.includes(`readFileSync("old app's key")`)).toBe(encoding === 'raw')
      expect((await run(`decrypt row ${flags}`)).stdout).toBe(VALUES[0])
      const without = await run(`decrypt row ${flags.replace('--legacy-secret-encoding raw', '')}`)
      expect(without.code === 0).toBe(encoding === undefined)
    },
  )
})
