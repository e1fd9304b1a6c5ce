// Follows the guides in one project, there and back, with the application at work throughout.
import { cpSync, mkdirSync } from 'node:fs'
import { expect } from 'vitest'
import { stepsOf, take } from './follow.js'
import { GUIDES } from './pages.js'

/** The guides are written for PostgreSQL. These are the changes that a reader with another database makes. */
const DIALECTS = {
  postgres: [],
  mysql: [
    [/\bpg(?=[A-Z]|-core)/g, 'mysql'],
    [/\binteger(?=[,(])/g, 'int'],
    ['node-postgres', 'mysql2'],
  ],
  sqlite: [
    [/\bpg(?=[A-Z]|-core)/g, 'sqlite'],
    ['node-postgres', 'better-sqlite3'],
    ["DATABASE_URL ?? ''", "DATABASE_URL.replace('sqlite:', '')"],
  ],
}

const inDialect = (family, code) =>
  DIALECTS[family].reduce((text, [from, to]) => text.replace(from, to), code)

const WAY_BACK = 'The way back'

/**
 * `traffic.js` in the application is given a number that no other run gets, and the folders of the
 * versions that are running.
 */
export function projectIn({ application, shell, database, family }) {
  const steps = stepsOf(...GUIDES)
  const versions = new Map()
  let running = ''
  let runs = 0

  const serve = (...folders) => shell.run(`node traffic.js ${++runs} ${folders.join(' ')}`)
  const save = (file, code) => shell.save(file, inDialect(family, code))

  const scripts = () => application.list().filter((file) => file.endsWith('.js'))

  function commit(name) {
    const folder = `v${versions.size}`
    mkdirSync(application.path(folder))
    for (const file of scripts())
      cpSync(application.path(file), application.path(`${folder}/${file}`))
    versions.set(name, folder)
  }

  /** With the keyset as it is now. */
  function checkOut(name) {
    const folder = application.path(versions.get(name))
    for (const file of scripts())
      cpSync(application.path(file), `${folder}/${file}`, { force: file === 'keyset.js' })
    cpSync(folder, application.root, { recursive: true })
  }

  function stop() {
    running = ''
  }

  async function deploy(name) {
    await serve(running, versions.get(name))
    running = versions.get(name)
  }

  /** Gives the SQL that the step sent to `psql`. */
  async function command(step) {
    application.write('sent.sql', '')
    await take({ ...step, code: `psql() { cat > sent.sql; }\n${step.code}` }, shell)
    const sent = application.read('sent.sql', 'utf8').replace(/^--.*/gm, '')
    for (const statement of sent.split(';\n')) if (statement.trim()) await database.run(statement)
    await serve(running)
    return sent
  }

  async function goBackTo(page, number) {
    checkOut(`${page} ${number}`)
    await deploy(`${page} ${number}`)
  }

  return {
    goBackTo,
    stop,
    /** Runs the code that a guide begins with, as its version 0, in place of the last. */
    async beginWith(page, files) {
      for (const [file, code] of Object.entries(files)) save(file, code)
      commit(`${page} 0`)
      stop()
      await deploy(`${page} 0`)
    },
    /** Each version is named by the number of its step. `before` is awaited with each step's code. */
    async follow(page, { before, until = WAY_BACK } = {}) {
      for (const [i, step] of steps.entries()) {
        if (step.page !== page) continue
        if (step.heading === until) return
        await before?.(step.code)
        if (step.language === 'sh') await command(step)
        else await take({ ...step, code: inDialect(family, step.code) }, shell)

        const [, number] = /^(\d)\. Deploy/.exec(step.heading) ?? []
        const next = steps[i + 1]
        if (!number || step.language === 'sh' || (next.file && next.heading === step.heading))
          continue
        commit(`${page} ${number}`)
        await deploy(`${page} ${number}`)
      }
    },
    /** To the last version that writes the old form. */
    async rollBackTo(page, number) {
      const [dropCheck, rollBack, ...others] = steps.filter(
        (step) => step.page === page && step.heading === WAY_BACK,
      )
      expect(others).toEqual([])
      await goBackTo(page, number + 1)
      checkOut(`${page} ${number}`)
      // SQLite's check is left to be added by hand.
      expect(await command(dropCheck)).toMatch(family === 'sqlite' ? /^$/ : /DROP .*_sealed/)
      await goBackTo(page, number)
      await command(rollBack)
    },
  }
}
