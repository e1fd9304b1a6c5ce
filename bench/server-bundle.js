// Runs server.js as esbuild's CommonJS bundle, from a folder where it can find no package.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { here, scratchFolder } from './command.js'

export const NO_SODIUM = { EVERSEAL_NO_SODIUM: '1' }

const outfile = join(scratchFolder(), 'server.cjs')
const searched = createRequire(outfile).resolve.paths('everseal')
assert.deepEqual(
  searched.filter((path) => path.endsWith('/node_modules') && existsSync(path)),
  [],
  'Set TMPDIR to a folder with no node_modules above it.',
)
buildSync({
  entryPoints: [here('server.js')],
  bundle: true,
  platform: 'node',
  format: 'cjs',
  outfile,
  // esbuild keeps this to itself for a package that is installed in node_modules.
  logOverride: { 'empty-import-meta': 'silent' },
})

export function inBundle(job, env = {}) {
  return JSON.parse(execFileSync(process.execPath, ['--expose-gc', outfile, job], { env }))
}
