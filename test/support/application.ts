import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { folderWith } from './folder.js'

export const ROOT = fileURLToPath(new URL('../../', import.meta.url))

/** A folder that has the built package and its dependencies installed, beside `files`. */
export function applicationWith(files) {
  const folder = folderWith({ 'package.json': '{ "type": "module" }', ...files })
  mkdirSync(folder.path('node_modules'))
  for (const name of ['dist', 'package.json'])
    cpSync(ROOT + name, folder.path(`node_modules/everseal/${name}`), { recursive: true })
  for (const name of readdirSync(`${ROOT}node_modules`).filter((name) => !name.startsWith('.'))) {
    symlinkSync(`${ROOT}node_modules/${name}`, folder.path(`node_modules/${name}`))
  }
  return folder
}
