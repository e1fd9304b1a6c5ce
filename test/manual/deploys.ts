// Follows a guide that is a series of deploys, there and back, with the application at work throughout.
import { cpSync, mkdirSync } from 'node:fs'
import { expect } from 'vitest'
import { stepsOf, take } from './follow.js'

/** The guides are written for PostgreSQL. These are the changes that a reader with another database makes. */
const DIALECTS = {
  postgres: [],
  mysql: [
    [/\bpg(?=[A-Z]|-core)/g, 'mysql'],
    [/\binteger(?=[,(])/g, 'int'],
    ['node-postgres', 'mysql2'],
    ["type: 'postgres'", "type: 'mysql'"],
  ],
  sqlite: [
    [/\bpg(?=[A-Z]|-core)/g, 'sqlite'],
    ['node-postgres', 'better-sqlite3'],
    ["DATABASE_URL ?? ''", "DATABASE_URL.replace('sqlite:', '')"],
    ["type: 'postgres', url", "type: 'better-sqlite3', database: url.replace('sqlite:', '')"],
  ],
}

export const inDialect = (family, code) =>
  DIALECTS[family].reduce((text, [from, to]) => text.replace(from, to), code)

/**
 * `original` has the files from before the guide. `traffic` is a script that is given the folders of
 * the versions that are running, and a number that no other run gets.
 */
export function deploysOf(page, { application, shell, database, family, original, traffic }) {
  const steps = stepsOf(page).map((step) => ({ ...step, code: inDialect(family, step.code) }))
  const wayBack = steps.filter(({ heading }) => heading === 'The way back')
  let running = 0
  let runs = 0

  const serve = (...versions) =>
    shell.run(`node traffic.js ${++runs} ${versions.map((one) => `v${one}`).join(' ')}`)

  function commit(version) {
    mkdirSync(application.path(`v${version}`))
    for (const name of application.list().filter((name) => name.endsWith('.js')))
      cpSync(application.path(name), application.path(`v${version}/${name}`))
  }

  const checkOut = (version) =>
    cpSync(application.path(`v${version}`), application.root, { recursive: true })

  async function deploy(version) {
    await serve(running, version)
    running = version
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

  return {
    deploy,
    /** Each version is named by the number of its step, and the original is 0. */
    async goForward() {
      application.write('traffic.js', traffic)
      for (const [name, code] of Object.entries(original)) shell.save(name, inDialect(family, code))
      commit(running)
      for (const [i, step] of steps.slice(0, -wayBack.length).entries()) {
        await (step.file ? take(step, shell) : command(step))
        const [, version] = /^(\d)\. Deploy/.exec(step.heading) ?? []
        const next = steps[i + 1]
        if (!version || !step.file || (next.file && next.heading === step.heading)) continue
        commit(version)
        await deploy(version)
      }
    },
    /** To the last version that writes the old form, from the one after it. */
    async goBackTo(version) {
      const [dropCheck, rollBack, ...others] = wayBack
      expect(others).toEqual([])
      await deploy(version + 1)
      checkOut(version)
      // SQLite's check is left to be added by hand.
      expect(await command(dropCheck)).toMatch(family === 'sqlite' ? /^$/ : /DROP .*_sealed/)
      await deploy(version)
      await command(rollBack)
    },
  }
}
