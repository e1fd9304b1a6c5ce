import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** A folder for one test, holding `files`. */
export function folderWith(files = {}) {
  const root = mkdtempSync(join(tmpdir(), 'everseal-'))
  onTestFinished(() => rmSync(root, { recursive: true, force: true }))
  const path = (name) => join(root, name)
  for (const [name, content] of Object.entries(files)) writeFileSync(path(name), content)
  return {
    root,
    path,
    list: () => readdirSync(root).sort(),
    read: (name, encoding) => readFileSync(path(name), encoding),
    write: (name, content) => writeFileSync(path(name), content),
    mode: (name) => statSync(path(name)).mode & 0o777,
  }
}
