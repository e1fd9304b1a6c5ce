// A bundle is written to a folder of its own, where it finds none of the native packages.
import { execFileSync } from 'node:child_process'
import { promisify } from 'node:util'
import { build } from 'esbuild'
import { describe, expect, it } from 'vitest'
import { hasApps, loadTool, packedApplication } from '../apps/packed.js'
import { folderWith } from '../support/folder.js'
import { readVectors } from '../support/helpers.js'

const { passwords, cases } = readVectors('password-hashes.json')
const FILES = {
  'logins.json': JSON.stringify(cases.map(({ password, hash }) => [passwords[password], hash])),
  'login.js': `
    import { verifyPassword } from 'everseal/auth'
    import logins from './logins.json'
    Promise.all(logins.map((login) => verifyPassword(...login))).then((checks) =>
      console.log(checks.filter(({ valid }) => valid).length))`,
}

function expectAllValid(bundle) {
  expect(execFileSync(process.execPath, [bundle], { encoding: 'utf8' })).toBe(`${cases.length}\n`)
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
