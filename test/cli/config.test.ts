import Sqlite from 'better-sqlite3'
import { expect, it } from 'vitest'
import { decryptSync, generateKey } from '../../src/index.js'
import { applicationWith } from '../support/application.js'
import { sh } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { bytesOf } from '../support/helpers.js'
import { configOf, IMPORTS, projectWith } from './project.js'

const key = generateKey({ id: 'main' })
const env = { EVERSEAL_KEYS: key, DATABASE_URL: 'sqlite:shop.db' }
const DECLARED =
  'defineColumns(createKeyring({ keys: process.env.EVERSEAL_KEYS }), { users: { ssn: {} } })'
const REQUIRES =
  "const { createKeyring } = require('everseal'), { defineColumns } = require('everseal/db')\n"
const TYPED = `${IMPORTS}enum Kind { A }\nconst kind: Kind = await Promise.resolve(Kind.A)\n`

function shopWith(files) {
  const project = projectWith(files, env)
  new Sqlite(project.path('shop.db'))
    .exec('CREATE TABLE users (id integer PRIMARY KEY, ssn text)')
    .close()
  return project
}

it.each([
  ['ts', `${TYPED}export default ${DECLARED}`],
  ['ts', `${TYPED}export const columns = Promise.resolve(${DECLARED}); export default 1`],
  ['mts', `${TYPED}console.log('a banner'); export default Promise.resolve(${DECLARED})`],
  ['mjs', `${IMPORTS}export const columns = await ${DECLARED}; export default columns`],
  ['js', `${REQUIRES}module.exports = { columns: Promise.resolve(${DECLARED}) }`],
  ['cjs', `${REQUIRES}module.exports = ${DECLARED}`],
])('finds everseal.config.%s, and takes its columns or its keyring (%#)', async (ending, code) => {
  const name = `everseal.config.${ending}`
  const { run } = shopWith({ [name]: code })
  expect(JSON.parse((await run('scan --json')).stdout).columns).toMatchObject([{ column: 'ssn' }])
  const sealed = await run(`encrypt --config ${name} <<< x`)
  expect(decryptSync(sealed.bytes, key)).toEqual(bytesOf('x\n'))
  expect((await run(`scan --config ${name} --table users --column ssn`)).code).toBe(0)
})

it('follows imports and tsconfig paths, and leaves no copy of the source', async () => {
  const scratch = folderWith()
  const { run, options } = shopWith({
    'tsconfig.json': '{ "compilerOptions": { "paths": { "@/*": ["./*"] } } } // a comment',
    'columns.ts': `${TYPED}export const columns = ${DECLARED} // hunter2`,
    'inner.ts': "export * from './columns.js'",
    'everseal.config.ts': "export { columns } from '@/inner'",
  })
  const eager = { TMPDIR: scratch.root, JITI_FS_CACHE: 'true' }
  expect(await run('scan', eager)).toMatchObject({ code: 0, stderr: '' })
  expect(scratch.list()).toEqual([])
  expect((await sh('grep -rl hunter2 .', options)).stdout).toBe('./columns.ts\n')
})

it('loads TypeScript whose dependencies are links, with a pipe for input', async () => {
  const { root: cwd } = applicationWith({ 'a.ts': `${TYPED}export default ${DECLARED}` })
  const script = 'printf x | "$NODE" node_modules/everseal/dist/cli.cjs encrypt --config a.ts'
  expect(decryptSync((await sh(script, { cwd, env })).bytes, key)).toEqual(bytesOf('x'))
})

it.each([
  [{}, /no everseal.config.ts .* --table and --column/],
  [{ 'everseal.config.ts': '', 'everseal.config.cjs': '' }, /config.ts and everseal.config.cjs/],
  [{ 'everseal.config.ts': 'export default {}' }, /must export the result of defineColumns/],
  [{ 'everseal.config.ts': "import 'absent'" }, /did not load. Cannot find module 'absent'/],
  [{ 'everseal.config.ts': Buffer.from('\ufeffexport default 1', 'utf16le') }, /UTF-16/],
  [
    {
      'everseal.config.mjs': `${IMPORTS}export default ${DECLARED}\nexport const columns = ${DECLARED}`,
    },
    /two declarations/,
  ],
  [
    { 'everseal.config.ts': `${IMPORTS}export default ${DECLARED.replace('{}', '{ typo: 1 }')}` },
    /everseal.config.ts did not load. The column "users.ssn" is declared wrongly/,
  ],
  ...["{ label: 'é' }", "{ paths: ['é'] }"].map((settings) => [
    { 'everseal.config.mjs': Buffer.from(configOf(`{ users: { ssn: ${settings} } }`), 'latin1') },
    /is not UTF-8/,
  ]),
])('says what is wrong with a config (%#)', async (files, message) => {
  expect(await shopWith(files).run('scan')).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringMatching(message),
  })
})

it.each([
  ['a.ts', "\nconst password = 'hunter2' hunter2", /SyntaxError at a.ts:2/],
  ['a.cjs', "\nconst password = 'hunter2' hunter2", /SyntaxError at a.cjs:2/],
  ['a.mjs', "\nconst password = 'hunter2' hunter2", /SyntaxError/],
  ['a.ts', '\nJSON.parse(process.env.SECRET as string)', /SyntaxError at a.ts:2/],
  ['a.mjs', '\nconst password = hunter2', /ReferenceError at a.mjs:2/],
  ['a.ts', "export default Promise.reject(new Error('hunter2'))", /Error at a.ts:1/],
  ['a.mjs', "throw 'hunter2'", /not an Error/],
  ['a.mjs', "Promise.reject(new Error('hunter2')); await new Promise(setImmediate)", /a.mjs:1/],
  ['a.cjs', "require('node:fs').readFileSync('hunter2')", /ENOENT.* a.cjs:1/],
])('says where %s failed, and quotes nothing of it (%#)', async (name, code, message) => {
  const result = await shopWith({ [name]: code }).run(`scan --config ${name}`, {
    SECRET: 'hunter2',
  })
  expect(result.code).toBeGreaterThan(1)
  expect(result.stderr).toMatch(message)
  expect(result.stdout + result.stderr).not.toContain('hunter2')
})

it('quotes nothing that its functions throw while rows are read', async () => {
  const index = '{ indexes: { i: { normalize: (value) => String(BigInt(value)) } } }'
  const { run, path } = shopWith({
    'everseal.config.mjs': configOf(`{ users: { ssn: ${index} } }`),
  })
  new Sqlite(path('shop.db'))
    .exec("ALTER TABLE users ADD i text; INSERT INTO users (ssn) VALUES ('hunter2')")
    .close()
  const { code, stdout, stderr } = await run('migrate --journal j')
  expect(code).toBeGreaterThan(0)
  expect(stdout + stderr).not.toContain('hunter2')
})

it('advises no flag that a config rules out', async () => {
  const { run } = shopWith({ 'a.mjs': `${IMPORTS}export default ${DECLARED}` })
  const { stderr } = await run('decrypt --config a.mjs <<< junk')
  expect(stderr).toContain('NOT_AN_ENVELOPE')
  expect(stderr).not.toContain('--legacy')
})

it('takes keys from a function, and keeps what that throws to itself', async () => {
  const lazy = (body) => DECLARED.replace('process.env.EVERSEAL_KEYS', `() => ${body}`)
  const { run } = shopWith({
    'everseal.config.mjs': `${IMPORTS}export default ${lazy('process.env.EVERSEAL_KEYS')}`,
    'bad.mjs': `${IMPORTS}export default ${lazy("JSON.parse('hunter2')")}`,
  })
  expect(await run('migrate')).toMatchObject({ code: 0, stderr: '' })
  expect(await run('scan', { EVERSEAL_KEYS: undefined })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('environment variable'),
  })
  const { stderr } = await run('scan --config bad.mjs')
  expect([stderr.includes('SyntaxError'), stderr.includes('hunter2')]).toEqual([true, false])
})
