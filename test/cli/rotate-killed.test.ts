// A rotation from end to end, under two applications, with the command killed in every step.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { expect, it, onTestFinished, vi } from 'vitest'
import { inspect } from '../../src/index.js'
import { BIN } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { shop } from './keyset-project.js'

const ROWS = 60
const APPLICATION = readFileSync(new URL('busy-application.mjs', import.meta.url))

function launch(args, { cwd, env }) {
  const child = spawn(process.execPath, args, { cwd, env: { ...env, BIN } })
  onTestFinished(() => void child.kill('SIGKILL'))
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  const ended = Promise.all([once(child, 'close'), child.stderr.toArray()]).then(
    ([[code, signal], stderr]) => ({ code, signal, stderr: stderr.join('') }),
  )
  return { child, ended, nextLine: async () => (await lines.next()).value }
}

it.each(DATABASES.filter(({ name }) => name !== 'PGlite'))(
  'lets no read or search fail on $name',
  { timeout: 180_000 },
  async (on) => {
    const { options, write, database, states, json, names } = await shop({
      on,
      rows: ROWS,
      refreshMs: 750,
    })
    write('application.mjs', APPLICATION)
    const applications = [100_000, 200_000].map((id) =>
      launch(['application.mjs', id, ROWS], options),
    )
    for (const { nextLine } of applications) expect(await nextLine()).toBe('running')

    const emails = () => database.run('SELECT id, email FROM users ORDER BY id')
    const isNew = ({ email }) => inspect(email).keyId === 'k002'
    const isBegun = () => vi.waitUntil(async () => isNew((await emails())[0]), 30_000)
    const ofFile = on.isServer ? [] : ['--yes', '--confirm-names', names]
    const flags = ['--id', 'k002', '--batch-size', '20', ...ofFile]

    // A kill may land a step late, and a wait may be over before the next run looks.
    for (let step = 1; step <= 7 && !(await states()).includes('k001 disabled'); step++) {
      const pace = step === 5 ? ['--rate', '200'] : []
      const { child, ended, nextLine } = launch([BIN, 'rotate', ...flags, ...pace], options)
      let line = ''
      while (line !== undefined && !(Number.parseInt(line, 10) >= step)) line = await nextLine()
      if (step === 5) await isBegun()
      child.kill('SIGKILL')
      const { code, stderr } = await ended
      expect([code ?? 0, stderr]).toEqual([0, ''])
    }
    if (!(await states()).includes('k001 disabled')) await json('rotate --id k002 --yes')
    expect(await states()).toEqual(['k001 disabled', 'k002 primary'])

    // They must go on working once they too have dropped the old key.
    const { keys } = await json('keys list')
    await vi.waitUntil(() => Date.now() > Date.parse(keys[0].settled), 30_000)
    for (const { child, ended, nextLine } of applications) {
      child.stdin.end()
      expect(await ended).toMatchObject({ code: 0, stderr: '' })
      expect(JSON.parse(await nextLine())).toEqual(['k001', 'k002'])
    }
    expect((await emails()).filter((row) => !isNew(row))).toEqual([])
    expect(await json('scan --retire k001')).toMatchObject({ stale: 0, retire: { proved: true } })
  },
)
