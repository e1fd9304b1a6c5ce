import { transformSync } from 'esbuild'
import { expect, it } from 'vitest'
import { readAll, writeAll } from '../runtimes/exercise.js'
import { INPUT, NATIVE_ARGON2, nodeBackEnds, WEB_BACK_ENDS } from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { LEGACY_INPUT, unread } from './legacy-vectors.js'
import { hasApps, packedApplication } from './packed.js'
import { expectRewritten, KEY, STORED } from './row.js'

it.runIf(hasApps).each([
  ['node', 'commonjs'],
  ['node', 'module'],
  ['jsdom', 'commonjs'],
  ['jsdom', 'module'],
])('Jest runs it in %s, as %s', { timeout: 600_000 }, async (testEnvironment, type) => {
  // That one gets the web build, whose RSA needs the WebCrypto that jsdom lacks.
  const isWebBuild = testEnvironment === 'jsdom' && type === 'module'
  const writers = INPUT.writers.filter(({ suite }) => !isWebBuild || suite !== 8)
  const cases = await writeAll(writers)
  const jest = { testEnvironment, testMatch: ['**/jest.js'], transform: {}, testTimeout: 500_000 }
  const application = packedApplication(['jest', 'jest-environment-jsdom', 'drizzle-orm'], {
    'package.json': JSON.stringify({ type, jest }),
    'input.json': JSON.stringify({
      cases,
      writers,
      key: KEY,
      stored: STORED,
      legacy: LEGACY_INPUT,
      keyset: KEYSET,
    }),
  })
  if (type === 'commonjs') {
    for (const name of ['jest.js', 'columns.js', 'exercise.js', 'keyset.js', 'legacy.js'])
      application.write(name, transformSync(application.read(name, 'utf8'), { format: 'cjs' }).code)
  }
  const flags = type === 'module' ? ['--experimental-vm-modules'] : []
  const cache = `--cacheDirectory=${application.path('cache')}`
  await application.node(...flags, 'node_modules/jest/bin/jest.js', '--no-watchman', '-i', cache)

  const [backEnds, read, written, row, legacy, rotated] = JSON.parse(
    application.read('results.json'),
  )
  expect(backEnds).toEqual(
    isWebBuild ? { ...WEB_BACK_ENDS, aesGcm: 'JavaScript' } : nodeBackEnds(NATIVE_ARGON2),
  )
  await expectRotated(rotated)
  expectRewritten(row)
  expect(unread(legacy)).toEqual([])
  const values = await readAll(cases)
  expect([read, await readAll(written)]).toEqual([values, values])
})
