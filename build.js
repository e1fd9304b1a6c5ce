// Builds dist, unless it was built from these very files. Installing and each kind of test all ask for it.
import { execSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const STAMP = 'dist/.inputs'
const sources = readdirSync('src', { recursive: true }).map((name) => join('src', name))
const settings = ['package.json', 'package-lock.json', 'tsconfig.json', 'tsup.config.ts']

const hash = createHash('sha256')
for (const path of [...settings, ...sources.sort()])
  if (statSync(path).isFile()) hash.update(`${path}\0`).update(readFileSync(path))
const inputs = hash.digest('hex')

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== inputs) {
  rmSync('dist', { recursive: true, force: true })
  execSync('tsup', { stdio: 'inherit' })
  writeFileSync(STAMP, inputs)
}
