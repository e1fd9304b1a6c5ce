import { execFileSync } from 'node:child_process'
import { promisify } from 'node:util'
import { build } from 'esbuild'
import { describe, expect, it, onTestFinished } from 'vitest'
import { CHROMIUM, launch } from '../support/browser.js'
import { folderWith } from '../support/folder.js'
import { BUNDLED_ARGON2, expectSameAsNode, INPUT, nodeBackEnds } from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { hasApps, loadTool, packedApplication } from './packed.js'
import { expectRewritten, KEY, STORED } from './row.js'

const FILES = {
  'input.json': JSON.stringify({ ...INPUT, key: KEY, stored: STORED, keyset: KEYSET }),
  'page.js':
    "import * as columns from './columns.js'\nimport { rotate } from './keyset.js'\nObject.assign(window, columns, { rotate })",
}

// Each writes to a folder of its own, where the bundle finds nothing that was left out of it.
async function webpack(entry, target) {
  const [{ root: context }, out] = [packedApplication(['drizzle-orm'], FILES), folderWith()]
  const stats = await promisify(loadTool('webpack'))({
    context,
    entry,
    target,
    mode: 'production',
    optimization: { minimize: true },
    performance: false,
    output: { path: out.root, publicPath: '' },
  })
  expect(stats.toJson('errors-warnings')).toMatchObject({ errors: [], warnings: [] })
  return out.path('main.js')
}

async function esbuild(format) {
  const outfile = folderWith().path(format === 'cjs' ? 'main.cjs' : 'main.mjs')
  const entryPoints = [packedApplication(['drizzle-orm'], FILES).path('server.js')]
  const { warnings } = await build({ entryPoints, bundle: true, platform: 'node', format, outfile })
  expect(warnings).toEqual([])
  return outfile
}

describe.runIf(hasApps)('with no warning', { timeout: 300_000 }, () => {
  it.each([
    ['webpack', () => webpack('./server.js', 'node')],
    ['esbuild, as CommonJS,', () => esbuild('cjs')],
    ['esbuild, as ESM,', () => esbuild('esm')],
  ])('%s bundles a server', async (_, bundle) => {
    const output = execFileSync(process.execPath, [await bundle()], { maxBuffer: 2 ** 26 })
    const [exercised, row, rotated] = JSON.parse(output)
    await expectSameAsNode(exercised, nodeBackEnds(BUNDLED_ARGON2))
    expectRewritten(row)
    await expectRotated(rotated)
  })

  it.runIf(CHROMIUM)('webpack bundles a declaration file and a keyset for a browser', async () => {
    const path = await webpack('./page.js', 'web')
    const browser = await launch()
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    await page.addScriptTag({ path })
    const inPage = ([key, stored]) => window.rewrite(window.declare(key), stored)
    expectRewritten(await page.evaluate(inPage, [KEY, STORED]))
    await expectRotated(await page.evaluate((keyset) => window.rotate(keyset), KEYSET))
  })
})
