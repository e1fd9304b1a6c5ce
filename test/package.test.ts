// Installs the package as users do, outside the checkout. It needs the npm registry.
import { execFileSync } from 'node:child_process'
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { cases, passwords } from './vectors/password-hashes.json'

const root = fileURLToPath(new URL('..', import.meta.url))
const scratch = mkdtempSync(join(tmpdir(), 'everseal-package-'))
// npm passes its own settings to scripts, and they would leak into the installs below.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
  ),
)
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' })

const LOCK_ONLY = '--package-lock-only'

const ENTRY_POINTS = Object.entries({
  everseal: 'everseal',
  legacy: 'everseal/legacy',
  stream: 'everseal/stream',
  auth: 'everseal/auth',
  db: 'everseal/db',
  keys: 'everseal/keys',
  prisma: 'everseal/prisma',
  kysely: 'everseal/kysely',
})
const FOREIGN_HASHES = ['bcrypt', 'argon2id'].map(
  (name) => cases.find(({ scheme, password }) => scheme === name && password === 'decomposed').hash,
)
const ROUND_TRIP = `
  const reader = legacy.legacyReader('plaintext', { allowUnauthenticated: true })
  const keyring = everseal.createKeyring({ keys: [everseal.generateKey()], legacy: [reader] })
  stream.createEncryptStream(keyring).end('x').resume()
  const pair = everseal.generateKeyPair()
  const argon2 = everseal.encryptSync('c', 'a password', { suite: 3, cost: { memoryKiB: 64 } })
  console.log(
    everseal.decryptSync(everseal.encryptSync({ a: 1n }, pair.publicKey), pair.privateKey).a,
    keyring.decryptSync(keyring.upgradeSync('b', { suite: 6 })),
    everseal.decryptSync(argon2, 'a password'),
    ${JSON.stringify(FOREIGN_HASHES)}.every((hash) => auth.verifyPasswordSync('${passwords.decomposed}', hash).valid),
    keys.keyWrapper(keyring).id,
    keyring.stats().backEnds.chacha20Poly1305,
    process.report.getReport().sharedObjects.some((file) => file.includes('@node-rs/bcrypt')),
  )`

function install(name, ...args) {
  const project = join(scratch, name)
  mkdirSync(project)
  writeFileSync(join(project, 'package.json'), '{ "private": true }')
  writeFileSync(
    join(project, 'esm.mjs'),
    ENTRY_POINTS.map(([name, path]) => `import * as ${name} from '${path}'\n`).join('') +
      ROUND_TRIP,
  )
  writeFileSync(
    join(project, 'cjs.cjs'),
    ENTRY_POINTS.map(([name, path]) => `const ${name} = require('${path}')\n`).join('') +
      ROUND_TRIP,
  )
  run(project, 'npm', 'install', '--prefer-offline', ...args)
  return project
}

function expectRoundTrips(project, hasAddons) {
  const expected = `1n b c true key WebAssembly ${hasAddons}\n`
  expect(run(project, 'node_modules/.bin/everseal', 'keygen')).toMatch(/^evsk/)
  expect(run(project, 'node', 'esm.mjs')).toBe(expected)
  expect(run(project, 'node', '--no-experimental-require-module', 'cjs.cjs')).toBe(expected)
}

/** The checkout without what git ignores. */
function copyCheckout(name) {
  const copy = join(scratch, name)
  const files = run(root, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
    .trim()
    .split('\n')
  for (const file of files.filter((file) => existsSync(join(root, file))))
    cpSync(join(root, file), join(copy, file))
  return copy
}

afterAll(() => rmSync(scratch, { recursive: true, force: true }))

describe('the packed tarball', { timeout: 300_000 }, () => {
  let tarball = ''
  beforeAll(() => {
    // Packing in the checkout could rebuild dist/ under the other tests.
    const copy = copyCheckout('to-pack')
    cpSync(join(root, 'dist'), join(copy, 'dist'), { recursive: true })
    run(copy, 'npm', 'pkg', 'delete', 'scripts.prepare')
    tarball = join(copy, run(copy, 'npm', 'pack', '--silent').trim())
  })

  it('satisfies publint and are-the-types-wrong', () => {
    expect(run(root, 'npx', 'publint', '--strict', tarball)).toContain('All good')
    expect(run(root, 'npx', 'attw', tarball)).toContain('No problems found')
  })

  it('works from both module systems, which share errors', () => {
    const project = install('from-tarball', tarball)
    expectRoundTrips(project, true)
    const scan = ['scan', '--db', 'sqlite:app.db', '--table', 't', '--column', 'c']
    expect(() => run(project, 'node_modules/.bin/everseal', ...scan)).toThrow(
      'npm install better-sqlite3@12',
    )
    const mixed = `import('everseal').then(({ EversealError }) =>
      require('everseal').decrypt('x', 'y').catch((error) => console.log(error instanceof EversealError)))`
    expect(run(project, 'node', '-e', mixed)).toBe('true\n')
  })

  it.each([
    'typeorm@0.3 better-sqlite3@9',
    '@prisma/client@5 better-sqlite3@11',
    '@prisma/client@6 better-sqlite3@13',
    'drizzle-orm@0.36 sequelize@6 kysely@0.28',
    'drizzle-orm@1.0.0-rc.6',
  ])('installs beside %s', (packages) => {
    const project = install(packages.replace(/\W/g, '-'), LOCK_ONLY, ...packages.split(' '))
    const locked = () => JSON.parse(readFileSync(join(project, 'package-lock.json'))).packages
    const { '': _, ...before } = locked()
    run(project, 'npm', 'install', '--prefer-offline', LOCK_ONLY, '--strict-peer-deps', tarball)
    for (const name of Object.keys(locked()[''].dependencies).filter((name) => name !== 'everseal'))
      expect(locked()[`node_modules/${name}`].version).toBe(before[`node_modules/${name}`].version)
    expect(locked()).toHaveProperty(['node_modules/everseal'])
  })

  it('gives the Sequelize adapter to both module systems', () => {
    const project = install('with-sequelize', tarball, 'sequelize@6')
    const both = `import('everseal/sequelize').then(({ protect }) =>
      console.log(typeof protect, typeof require('everseal/sequelize').protect))`
    expect(run(project, 'node', '-e', both)).toBe('function function\n')
  })

  it('works without its optional dependencies', () => {
    expectRoundTrips(install('no-optional', '--omit=optional', tarball), false)
  })
})

it('builds itself when installed from a git URL', { timeout: 1_200_000 }, () => {
  const repository = copyCheckout('repository')
  // npm installs the development tools to build, and better-sqlite3 can take minutes to compile.
  if (!process.env.EVERSEAL_TEST_EVERYTHING) {
    const slow = ['better-sqlite3', '@prisma/adapter-better-sqlite3', 'prisma']
    run(repository, 'npm', 'pkg', 'delete', ...slow.map((name) => `devDependencies.${name}`))
  }
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com']
  run(repository, 'git', 'init', '--quiet')
  run(repository, 'git', 'add', '.')
  run(repository, 'git', ...identity, 'commit', '--quiet', '--no-gpg-sign', '-m', 'test')
  expectRoundTrips(install('from-git', `git+${pathToFileURL(repository)}`), true)
})

it('types its options and results', () => {
  const flags = '--noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node'
  expect(run(root, 'npx', 'tsc', ...flags.split(' '), 'test/types.ts')).toBe('')
})
