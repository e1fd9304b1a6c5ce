// The manual's samples: TypeScript is compiled and run, and commands are held to the real flags.
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { createProgram } from '../../src/cli/program.js'
import { generateKey } from '../../src/index.js'
import { generateClient } from '../orm/prisma/client.js'
import { applicationWith } from '../support/application.js'
import { sh } from '../support/command.js'
import { STAND_INS } from './follow.js'
import { blocksOf, compile, isGuide, pages } from './pages.js'

function samples(language) {
  return pages
    .filter((page) => !isGuide(page))
    .flatMap(({ path }) =>
      blocksOf(path)
        .filter((block) => block.language === language)
        .map(({ code }, i) => ({ path, name: `${path.replace(/\W/g, '-')}-${i}`, code })),
    )
}

const declaration = samples('ts').find(({ path }) => path === 'docs/database.md').code
/** With an interval that a test can wait for. */
const keysetDeclaration = samples('ts')
  .find(
    ({ path, code }) =>
      path === 'docs/keysets.md' && code.includes('export const keyset = defineKeyset({'),
  )
  .code.replace('defineKeyset({', '$& refreshMs: 10,')
const env = {
  EVERSEAL_KEYS: `${generateKey({ id: 'new' })},${generateKey({ id: 'old' })}`,
  MASTER_KEY: generateKey(),
  OLD_PASSWORD: 'an old password',
  OLD: 'an old password',
  DATABASE_URL: 'sqlite:shop.db',
}
const inShop = (sql) => `node -e "require('better-sqlite3')('shop.db').exec('${sql}')"`
const COLUMNS = [
  'ssn',
  'ssn_index',
  'email',
  'email_index',
  'born',
  'phone',
  'phone_index',
  'settings',
]
const SHOP = inShop(
  `CREATE TABLE users (id integer PRIMARY KEY, ${COLUMNS.map((name) => `${name} text`)}); INSERT INTO users (id) VALUES (1)`,
)
const PLAIN_ROW = inShop('INSERT INTO users (ssn) VALUES (42)')

const isOfOrms = ({ path }) => path.startsWith('docs/orms')

/** Gives the application in which the samples are compiled, beside their declaration. */
function compiled(all, declaration, prepare) {
  const application = applicationWith({
    ...Object.fromEntries(all.map(({ name, code }) => [`${name}.ts`, code])),
    'everseal.config.ts': declaration,
    'dump.sql': 'x'.repeat(5000),
  })
  prepare?.(application.root)
  compile(
    application,
    all.map(({ name }) => `${name}.ts`),
  )
  return application
}

it('compiles the samples for ORMs', { timeout: 300_000 }, () => {
  // orm/recipes.test.ts compiles the recipes, which have a declaration of their own.
  const all = samples('ts').filter((one) => isOfOrms(one) && !one.path.includes('query-builders'))
  expect(all.length).toBeGreaterThan(5)
  compiled(all, declaration, (root) =>
    generateClient(root, 'postgresql', samples('prisma')[0].code),
  )
})

it('compiles and runs every other TypeScript sample', { timeout: 300_000 }, async () => {
  const runnable = samples('ts').filter((sample) => !isOfOrms(sample))
  const application = compiled(runnable, declaration)
  const setUp = `${SHOP}; EVERSEAL_INDEX_KEYS=${generateKey({ id: 'lookup' })} \
    everseal keys init --import --config everseal.config.js`
  expect(await sh(setUp, { cwd: application.root, env })).toMatchObject({ code: 0 })
  expect(runnable.length).toBeGreaterThan(12)
  for (const { name } of runnable)
    await promisify(execFile)(process.execPath, [`${name}.js`], { cwd: application.root, env })
})

const commands = samples('sh')
it.each([...new Set(commands.map(({ path }) => path))])('runs the commands of %s', async (page) => {
  const code = commands.flatMap(({ path, code }) => (path === page ? code : [])).join('')
  const cryptr = `node -e "console.log(new (require('cryptr'))(process.env.OLD, { saltLength: 10 }).encrypt('x'))"`
  const needsKeyset = /^everseal (keys|rotate)/m.test(code)
  // Other programs, and the database server, have stand-ins.
  const setUp = `${SHOP}; ${cryptr} > old.txt; echo x > dump.sql
    ${code.includes('--legacy plaintext') ? PLAIN_ROW : ''}
    ${code.includes('keys init') ? '' : 'everseal keys init --import'}
    ${STAND_INS}; pg_dump() { echo x; }; psql() { cat old.txt; }`
  const script = `set -eo pipefail; ${setUp}\n${code.replace(/postgres:\/\/\S+/g, 'sqlite:shop.db')}`
  const { root: cwd } = applicationWith({
    'everseal.config.ts': needsKeyset ? keysetDeclaration : declaration,
  })
  const result = await sh(script, { cwd, env })
  // `plan --sql` repeats the notes of the `plan` before it.
  const notes = code.includes('plan --sql') ? /^Notes:.*/ms.exec(result.stdout)[0] : ''
  expect(result).toMatchObject({ code: 0, stderr: notes })
})

it('saves every key that a sample or the help makes', () => {
  let help = ''
  const program = createProgram()
  for (const command of [program, ...program.commands])
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp()
  const lines = [...pages.flatMap(({ path }) => blocksOf(path)).map(({ code }) => code), help]
    .flatMap((text) => text.split('\n'))
    .filter((line) => /everseal keygen(?! \[options)/.test(line))
  expect(lines.length).toBeGreaterThan(4)
  expect(lines.filter((line) => !line.includes(' -o '))).toEqual([])
})
