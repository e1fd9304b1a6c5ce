import { execFile, execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname } from 'node:path'
import { promisify } from 'node:util'
import manifest from '../../package.json'
import { ROOT } from '../support/application.js'
import { folderWith } from '../support/folder.js'
import { required } from '../support/servers.js'

const here = `${ROOT}test/apps/`

export const hasApps = required('test/apps/node_modules', existsSync(`${here}node_modules`))
export const loadTool = createRequire(here)

/** With no key in it, and no telemetry. */
export const ENV = {
  PATH: process.env.PATH,
  HOME: process.env.HOME,
  NEXT_TELEMETRY_DISABLED: '1',
  DO_NOT_TRACK: '1',
}

let tarball: Buffer | undefined

function pack() {
  // Without its scripts, as `prepare` would rebuild dist/ under the other tests.
  const source = folderWith({ 'package.json': JSON.stringify({ ...manifest, scripts: {} }) })
  cpSync(`${ROOT}dist`, source.path('dist'), { recursive: true })
  const name = execFileSync('npm', ['pack', '--silent'], { cwd: source.root, env: ENV })
  return source.read(String(name).trim())
}

/** The fixtures, beside the packed package, its dependencies, and `packages`. */
export function packedApplication(packages = [], files = {}) {
  const folder = folderWith({ 'package.json': '{ "type": "module" }', ...files })
  cpSync(`${here}fixtures`, folder.root, { recursive: true })
  cpSync(`${ROOT}test/runtimes/exercise.js`, folder.path('exercise.js'))

  const cwd = folder.path('node_modules/everseal')
  mkdirSync(cwd, { recursive: true })
  tarball ??= pack()
  execFileSync('tar', ['-xzf', '-', '--strip-components=1'], { cwd, input: tarball })

  const needed = Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies })
  for (const name of [...needed, ...packages]) {
    const found = [ROOT, here].map((home) => `${home}node_modules/${name}`).find(existsSync)
    const link = folder.path(`node_modules/${name}`)
    mkdirSync(dirname(link), { recursive: true })
    symlinkSync(realpathSync(found), link)
  }

  const options = { cwd: folder.root, env: ENV, maxBuffer: 2 ** 26 }
  return { ...folder, node: (...args) => promisify(execFile)(process.execPath, args, options) }
}
