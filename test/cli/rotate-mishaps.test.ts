// The README's job, from keys init to keys destroy, under live writers and mishaps in a seeded order.
import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import fc from 'fast-check'
import { expect, it, onTestFinished, vi } from 'vitest'
import { defineColumns } from '../../src/jobs/index.js'
import { keyWrapper, sqlStore } from '../../src/keys/index.js'
import { open } from '../keys/support.js'
import { BIN } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { configOf, MASTER_KEY } from './keyset-project.js'
import { projectWith } from './project.js'

const REFRESH_MS = 250
const TABLES = { users: { ssn: {}, email: { deterministic: true } } }
/** So short a limit is for the applications alone, as a busy machine would stop the command with it. */
const CONFIG = configOf({
  store: 'sqlStore(() => process.env.DATABASE_URL)',
  more: `refreshMs: ${REFRESH_MS}, maxStaleMs: process.send && ${2 * REFRESH_MS}, onError() {}`,
  exports: `export const keyset = defineKeyset(source)
    export default defineColumns(keyset.keyring, ${JSON.stringify(TABLES)})`,
})
const APPLICATION = readFileSync(new URL('unruly-application.mjs', import.meta.url))
const eventually = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 20 })

async function openWorld(on) {
  const database = await on.open()
  onTestFinished(() => database.close())
  await database.run('CREATE TABLE users (id integer PRIMARY KEY, ssn text, email varchar(200))')
  const files = { 'everseal.config.mjs': CONFIG, 'application.mjs': APPLICATION }
  const project = projectWith(files, { MASTER_KEY, DATABASE_URL: database.url, BIN })
  const committed = []
  let started = 0

  async function command(line, codes = [0]) {
    const { code, stdout, stderr } = await project.run(`${line} --json`)
    expect(codes, `${line}\n${stdout}${stderr}`).toContain(code)
    return stdout && JSON.parse(stdout)
  }

  async function startApplication() {
    const child = fork('application.mjs', [++started * 1_000_000], {
      ...project.options,
      execArgv: [],
    })
    onTestFinished(() => void child.kill('SIGKILL'))
    child.on('message', ({ id }) => id && committed.push(id))
    const next = (name) =>
      new Promise((resolve) =>
        child.on('message', (message) => name in message && resolve(message[name])),
      )
    await next('id')
    return { child, next }
  }

  /** Either command may refuse. What matters is what is left when they do not. */
  async function rotateAndDestroy(codes, flags = '') {
    await command(`rotate ${flags}`, codes)
    const { keys } = await command('keys list')
    for (const { id, state } of keys)
      if (state === 'disabled') await command(`keys destroy ${id} --yes ${flags}`, codes)
  }

  await command('keys init')
  const applications = [await startApplication(), await startApplication()]
  return {
    ...project,
    database,
    committed,
    applications,
    command,
    startApplication,
    rotateAndDestroy,
  }
}

const MAY_REFUSE = [0, 1, 2, 3]

/** Each gets the world, one of its applications, and a number from 0 to 5. */
const MISHAPS = {
  async 'a long transaction'({ rotateAndDestroy }, { child, next }, number) {
    child.send({ holdMs: 2500 + 300 * number })
    await next('isHolding')
    await rotateAndDestroy(MAY_REFUSE)
  },

  async 'a frozen process'({ rotateAndDestroy }, { child }) {
    child.kill('SIGSTOP')
    await rotateAndDestroy(MAY_REFUSE, '--transaction-timeout 0.5')
    child.kill('SIGCONT')
  },

  async 'a killed rotation and process'(
    { options, applications, startApplication },
    application,
    number,
  ) {
    const rotation = spawn(process.execPath, [BIN, 'rotate'], {
      ...options,
      stdio: ['ignore', 'pipe', 'ignore'],
    })
    const ended = once(rotation, 'close')
    for await (const line of createInterface(rotation.stdout))
      if (Number.parseInt(line, 10) >= 2 + number) rotation.kill('SIGKILL')
    await ended
    application.child.kill('SIGKILL')
    applications[applications.indexOf(application)] = await startApplication()
  },

  async 'a restored keyset'(world, _, number) {
    const { database, applications, command, rotateAndDestroy, startApplication, write } = world
    const [{ document }] = await database.run('SELECT document FROM everseal_keysets')
    await rotateAndDestroy(MAY_REFUSE)
    for (const { next } of applications) await next('id')
    await database.run('UPDATE everseal_keysets SET document = ?', [document])
    // A process that starts now writes with a key that the others have seen destroyed.
    const latecomer = await startApplication()
    if (number % 2) await command('keys add')
    for (const { child, next } of applications) {
      child.send({ export: true })
      write('saved.json', await next('keyset'))
      await command('keys restore saved.json')
    }
    latecomer.child.kill('SIGKILL')
  },
}

it.for(DATABASES.filter(({ name }) => name !== 'PGlite').map((on, i) => ({ ...on, i })))(
  'loses no row on $name',
  { timeout: 600_000 },
  async (on) => {
    const world = await openWorld(on)
    const { database, committed, applications, command, rotateAndDestroy } = world
    const names = Object.keys(MISHAPS)
    const script = fc.tuple(
      fc.shuffledSubarray(names, { minLength: names.length }),
      fc.infiniteStream(fc.nat(5)),
    )
    const seed = Number(process.env.FUZZ_SEED ?? 20) + on.i
    const [[order, numbers]] = fc.sample(fc.noBias(script), { seed, numRuns: 1 })
    for (const name of order) {
      await MISHAPS[name](world, applications[numbers.next().value % 2], numbers.next().value)
      for (const { next } of applications) await next('id')
    }

    await rotateAndDestroy([0])
    const { keys } = await command('keys list')
    expect(keys.map(({ state }) => state).filter((state) => state !== 'destroyed')).toEqual([
      'primary',
    ])
    expect(keys.length).toBeGreaterThan(3)
    for (const { child } of applications) child.kill('SIGKILL')
    await eventually(() => applications.every(({ child }) => child.signalCode))

    const keyset = await open({ store: sqlStore(database.url), wrappers: [keyWrapper(MASTER_KEY)] })
    const { ssn, email } = defineColumns(keyset.keyring, TABLES).users
    const rows = await database.run('SELECT * FROM users')
    expect(rows.map(({ id }) => id)).toEqual(expect.arrayContaining(committed))
    for (const row of rows) {
      const values = [await ssn.decrypt(row.ssn), await email.decrypt(row.email)]
      expect(values).toEqual([`ssn ${row.id}`, `${row.id}@example.com`])
    }
  },
)
