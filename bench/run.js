// Usage: npm run bench [-- SECTION ...]. Each section has a process of its own, and prints Markdown.
import { spawnSync } from 'node:child_process'
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'

const NO_SODIUM = { EVERSEAL_NO_SODIUM: '1' }
const SECTIONS = {
  'round-trip': ['./round-trip.js', 'roundTrip'],
  'no-sodium': ['./round-trip.js', 'withoutSodium', NO_SODIUM],
  cold: ['./cache.js', 'cold'],
  'cold-no-sodium': ['./cache.js', 'cold', NO_SODIUM],
  epochs: ['./cache.js', 'epochs'],
  memory: ['./cache.js', 'memory'],
  legacy: ['./legacy.js', 'legacy'],
  files: ['./files.js', 'files'],
  pipes: ['./files.js', 'pipes'],
  migrate: ['./migrate.js', 'migration'],
  tenants: ['./tenants.js', 'tenants'],
  'start-up': ['./files.js', 'startUp'],
  bundle: ['./bundle.js', 'bundle'],
}

const names = process.argv.slice(2)
if (names[0] === '--child') {
  const [file, name] = SECTIONS[names[1]]
  await (await import(file))[name]()
} else if (names.some((name) => !(name in SECTIONS))) {
  console.error(`The sections are: ${Object.keys(SECTIONS).join(', ')}`)
  process.exitCode = 2
} else {
  console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}`)
  for (const name of names.length > 0 ? names : Object.keys(SECTIONS)) {
    const args = ['--expose-gc', fileURLToPath(import.meta.url), '--child', name]
    const env = { ...process.env, ...SECTIONS[name][2] }
    if (spawnSync(process.execPath, args, { env, stdio: 'inherit' }).status !== 0)
      process.exitCode = 1
  }
}
