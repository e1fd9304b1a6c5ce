// A bundle is written to a folder of its own, where it finds none of the native packages.
import { execFileSync } from 'node:child_process'
import { promisify } from 'node:util'
import { build } from 'esbuild'
import { describe, expect, it } from 'vitest'
import { hasApps, loadTool, packedApplication } from '../apps/packed.js'
import { folderWith } from '../support/folder.js'
import { readVectors } from '../support/helpers.js'
import { BUNDLED_ARGON2, NATIVE_ARGON2 } from '../support/portability.js'

const { passwords, cases } = readVectors('password-hashes.json')
const FILES = {
  'logins.json': JSON.stringify(cases.map(({ password, hash }) => [passwords[password], hash])),
  'login.js': `
    import { verifyPassword } from 'everseal/auth'
    import logins from './logins.json'
    let fromWorkers = 0
    process.on('worker', (worker) => worker.on('message', (key) => key && fromWorkers++))
    Promise.all(logins.map((login) => verifyPassword(...login))).then((checks) =>
      console.log(JSON.stringify([checks.filter(({ valid }) => valid).length, fromWorkers > 0])))`,
}

function expectAllValid(bundle) {
  const [valid, usedWorkers] = JSON.parse(execFileSync(process.execPath, [bundle]))
  expect(valid).toBe(cases.length)
  // Had libsodium's thread failed, JavaScript would have given the same answers.
  expect(usedWorkers).toBe(BUNDLED_ARGON2 === 'WebAssembly')
}

describe.runIf(hasApps)('every hash verifies, and the process ends', { timeout: 300_000 }, () => {
  it("in webpack's minified bundle", async () => {
    const out = folderWith()
    const stats = await promisify(loadTool('webpack'))({
      entry: packedApplication([], FILES).path('login.js'),
      target: 'node',
      mode: 'production',
      output: { path: out.root },
    })
    expect(stats.toJson('errors-warnings')).toMatchObject({ errors: [], warnings: [] })
    expectAllValid(out.path('main.js'))
  })

  it("in esbuild's ESM bundle, which has no require", async () => {
    const outfile = folderWith().path('main.mjs')
    const entryPoints = [packedApplication([], FILES).path('login.js')]
    await build({ entryPoints, bundle: true, platform: 'node', format: 'esm', outfile })
    expectAllValid(outfile)
  })
})

it.runIf(hasApps).each([
  ['cjs', 'main.cjs'],
  ['esm', 'main.mjs'],
])(
  "esbuild's %s bundle uses a native package that is installed beside it",
  async (format, name) => {
    const { path, node } = packedApplication([], {
      'ask.js': "import { backEnds } from './exercise.js'\nconsole.log(backEnds().argon2id)",
    })
    await build({
      entryPoints: [path('ask.js')],
      bundle: true,
      platform: 'node',
      format,
      outfile: path(name),
    })
    expect((await node(name)).stdout.trim()).toEqual(NATIVE_ARGON2)
  },
)
