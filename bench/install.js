// What `npm install` puts on the disk for the packed package, beside a peer. It needs the npm registry.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { cpSync, lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { here, scratchFolder } from './command.js'
import { figure, printTable } from './measure.js'

const PEER = '@aws-crypto/client-node'
const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8' }).trim()
const manifestIn = (folder) => JSON.parse(readFileSync(here(`${folder}/package.json`)))

/** From a copy without its scripts, as `prepare` could build. */
function pack() {
  const [copy, manifest] = [scratchFolder(), manifestIn('..')]
  const texts = readdirSync(here('..')).filter((name) => /\.md$|^LICENSE$/.test(name))
  for (const name of [...manifest.files.filter((name) => !/[!*]/.test(name)), ...texts])
    cpSync(here(`../${name}`), join(copy, name), { recursive: true })
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }))
  return join(copy, run(copy, 'npm', 'pack', '--silent'))
}

function installedMegabytes(name, ...args) {
  const project = scratchFolder()
  run(project, 'npm', 'install', '--prefix', project, '--silent', '--prefer-offline', ...args)
  assert.equal(run(project, process.execPath, '-p', `typeof require('${name}')`), 'object')
  const folder = join(project, 'node_modules')
  const entries = readdirSync(folder, { recursive: true }).map((path) =>
    lstatSync(join(folder, path)),
  )
  const sum = (sizes) => sizes.reduce((total, size) => total + size) / 1e6
  return [
    sum(entries.map((entry) => (entry.isFile() ? entry.size : 0))),
    sum(entries.map(({ blocks }) => 512 * blocks)),
  ]
}

export function install() {
  const tarball = pack()
  const peer = installedMegabytes(PEER, `${PEER}@${manifestIn('.').dependencies[PEER]}`)
  const rows = [
    ['everseal', installedMegabytes('everseal', tarball)],
    ['Without optional packages', installedMegabytes('everseal', '--omit=optional', tarball)],
    [PEER, peer],
  ].map(([name, sizes]) => [name, ...[...sizes, sizes[0] / peer[0]].map(figure)])
  printTable('Installed size', ['', 'files, MB', 'on disk, MB', "× the peer's files"], rows)
}
