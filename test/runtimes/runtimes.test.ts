import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { applicationWith, ROOT } from '../support/application.js'
import { expectSameAsNode, INPUT } from '../support/portability.js'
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

it.runIf(hasRuntimes).each([
  ['Node 22', [binary('node22/bin/node')]],
  ['Node 24', [binary('node24/bin/node')]],
  ['Node 26', [binary('node26/bin/node')]],
  ['Bun', [binary('.bin/bun'), '--no-install'], ({ cipher }) => /ccm|ocb|chacha/.test(cipher)],
  [
    'Deno',
    [
      binary('.bin/deno'),
      'run',
      '--allow-read',
      '--allow-env',
      '--allow-sys',

      '--node-modules-dir=manual',
    ],
    ({ cipher }) => /ccm|ocb/.test(cipher),
  ],
])('%s reads and writes the same envelopes', { timeout: 180_000 }, async (_, command, lacks) => {
  const { root } = applicationWith({ ...sources, ...input })
  await expectSameAsNode(JSON.parse(run(root, ...command, 'main.js', 'input.json')), lacks)
})

const LOADED = `import { encryptSync, generateKey, generateKeyPair } from 'everseal'
  const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.endsWith('x-wing-kem.cjs'))
  import { createRequire } from 'node:module'`

it('loads suite 7 only when it is used', () => {
  const { root } = applicationWith({
    'a.js': `${LOADED}\nencryptSync('x', generateKey()); console.log(isLoaded()); generateKeyPair(); console.log(isLoaded())`,
  })
  expect(run(root, process.execPath, 'a.js')).toBe('false\ntrue\n')
})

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
