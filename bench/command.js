// Runs the built command in a shell. Needs GNU time.
import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { generateKey } from '../dist/index.js'

export const here = (path) => fileURLToPath(new URL(path, import.meta.url))
export const ENV = {
  PATH: process.env.PATH,
  EVERSEAL_KEYS: generateKey(),
  BIN: here('../dist/cli.cjs'),
}
export const TIMED = '/usr/bin/time -f %M'

/** It is removed when the process ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'everseal-bench-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Wall seconds, and the peak resident MiB of the parts that `TIMED` precedes. */
export function measure(script, { cwd, env } = {}) {
  const start = performance.now()
  const args = ['--norc', '-eo', 'pipefail', '-c', script]
  const { status, stderr } = spawnSync('bash', args, {
    cwd,
    env: { ...ENV, ...env },
    encoding: 'utf8',
  })
  if (status !== 0) throw new Error(`${script}: ${stderr}`)
  const peak = Math.max(...stderr.trim().split('\n').map(Number)) / 1024
  return { seconds: (performance.now() - start) / 1000, peak }
}
