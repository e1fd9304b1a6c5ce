// Usage: npm run bench [-- [--runs N] SECTION ...]. It prints Markdown. Each run of a section has a
// process of its own, and with several runs each figure is the range over them.
import { spawnSync } from 'node:child_process'
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { markdown } from './tables.js'

const SECTIONS = {
  paths: ['./paths.js', 'paths'],
  'round-trip': ['./round-trip.js', 'roundTrip'],
  queries: ['./queries.js', 'onSqlite'],
  'server-queries': ['./queries.js', 'onServers'],
  filters: ['./filters.js', 'filters'],
  'start-up': ['./cold.js', 'startUp'],
  passwords: ['./cold.js', 'passwords'],
  legacy: ['./legacy.js', 'legacy'],
  files: ['./files.js', 'files'],
  migrate: ['./migrate.js', 'migration'],
  tenants: ['./tenants.js', 'tenants'],
  install: ['./install.js', 'install'],
  bundle: ['./bundle.js', 'bundle'],
}

/** The tables of one run, or undefined if it failed. */
function runOnce(name) {
  const args = ['--expose-gc', fileURLToPath(import.meta.url), '--child', name]
  const stdio = ['ignore', 2, 2, 'pipe']
  const { status, output } = spawnSync(process.execPath, args, { stdio, encoding: 'utf8' })
  if (status !== 0) return undefined
  return output[3]
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))
}

function report(name, count) {
  const start = performance.now()
  const runs = []
  while (runs.length < count) {
    const tables = runOnce(name)
    if (tables === undefined) {
      console.error(`${name} failed.`)
      process.exitCode = 1
      return
    }
    runs.push(tables)
  }
  for (const i of runs[0].keys()) console.log(markdown(runs.map((tables) => tables[i])))
  console.error(`${name} took ${Math.round((performance.now() - start) / 1000)} s.`)
}

const { values, positionals: names } = parseArgs({
  allowPositionals: true,
  options: { runs: { type: 'string', default: '1' }, child: { type: 'string' } },
})

if (values.child) {
  const [file, name] = SECTIONS[values.child]
  await (await import(file))[name]()
} else if (
  !/^[1-9]\d*$/.test(values.runs) ||
  names.some((name) => !Object.hasOwn(SECTIONS, name))
) {
  console.error(`--runs takes a count, and the sections are: ${Object.keys(SECTIONS).join(', ')}`)
  process.exitCode = 2
} else {
  console.log(
    `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}, runs: ${values.runs}`,
  )
  for (const name of names.length > 0 ? names : Object.keys(SECTIONS))
    report(name, Number(values.runs))
}
