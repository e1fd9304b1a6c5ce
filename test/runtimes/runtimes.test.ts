import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { applicationWith, ROOT } from '../support/application.js'
import { expectSameAsNode, INPUT, NATIVE_ARGON2, nodeBackEnds } from '../support/portability.js'
import { required } from '../support/servers.js'

const here = `${ROOT}test/runtimes/`
const sources = Object.fromEntries(
  ['main.js', 'exercise.js'].map((name) => [name, readFileSync(here + name)]),
)
const input = { 'input.json': JSON.stringify(INPUT) }
const hasRuntimes = required('test/runtimes/node_modules', existsSync(`${here}node_modules`))

const run = (cwd, command, ...args) =>
  execFileSync(command, args, {
    cwd,
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
    stdio: 'pipe',
    env: { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' },
  })
const binary = (path) => `${here}node_modules/${path}`

const DENO = [
  binary('.bin/deno'),
  ...'run --allow-read --allow-env --allow-sys --node-modules-dir=manual'.split(' '),
]

it.runIf(hasRuntimes).each([
  ['Node 22', [binary('node22/bin/node')], 'native'],
  ['Node 24', [binary('node24/bin/node')], 'node:crypto'],
  ['Node 26', [binary('node26/bin/node')], 'node:crypto'],
  [
    'Bun',
    [binary('.bin/bun'), '--no-install'],
    NATIVE_ARGON2,
    ({ cipher }) => /ccm|ocb|chacha/.test(cipher),
  ],
  ['Deno', DENO, 'WebAssembly', ({ cipher }) => /ccm|ocb/.test(cipher)],
])(
  '%s reads and writes the same envelopes',
  { timeout: 180_000 },
  async (_, command, argon2id, lacks) => {
    const { root } = applicationWith({ ...sources, ...input })
    const result = JSON.parse(run(root, ...command, 'main.js', 'input.json'))
    await expectSameAsNode(result, nodeBackEnds(argon2id), lacks)
  },
)

it.runIf(hasRuntimes)("uses Node's own Argon2 where it has one", () => {
  const script = `import crypto from 'node:crypto'
    import { encryptSync } from 'everseal'
    const { argon2Sync } = crypto
    crypto.argon2Sync = (type, parameters) => (console.log(parameters.memory), argon2Sync(type, parameters))
    encryptSync('x', 'password', { suite: 3, cost: { memoryKiB: 123 } })`
  expect(
    run(applicationWith({ 'a.js': script }).root, binary('node24/bin/node'), 'a.js'),
  ).toContain('123')
})

it.runIf(hasRuntimes)('Deno runs Argon2id in libsodium, and never falls back on JavaScript', () => {
  const script = `import { createRequire } from 'node:module'
    import { decryptSync, encrypt } from 'everseal'
    console.log(decryptSync(await encrypt('x', 'password', { suite: 3, cost: { memoryKiB: 64 } }), 'password'))
    console.log(Object.keys(createRequire(import.meta.url).cache).join().match(/(noble|libsodium)\\.cjs/g).join())`
  expect(run(applicationWith({ 'a.js': script }).root, ...DENO, 'a.js')).toBe('x\nlibsodium.cjs\n')
})
