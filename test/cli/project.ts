// A user's folder, in which `everseal` can be imported and run.
import { mkdirSync, symlinkSync } from 'node:fs'
import { ROOT } from '../support/application.js'
import { sh } from '../support/command.js'
import { folderWith } from '../support/folder.js'

export const IMPORTS = `import { createKeyring } from 'everseal'
import { defineColumns } from 'everseal/db'
import { legacyReader } from 'everseal/legacy'
`

/** A config whose keyring reads plaintext. `code` runs before it is made. */
export function configOf(tables, code = '') {
  return `${IMPORTS}${code}
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
export default defineColumns(createKeyring({ keys: process.env.EVERSEAL_KEYS, legacy }), ${tables})`
}

export function projectWith(files, env = {}) {
  const folder = folderWith(files)
  mkdirSync(folder.path('node_modules'))
  symlinkSync(ROOT, folder.path('node_modules/everseal'))
  const options = { cwd: folder.root, env }
  const run = (line, more = {}) => sh(`everseal ${line}`, { ...options, env: { ...env, ...more } })
  return { ...folder, options, run }
}
