// vectors/release-N.json holds what that release stored and printed when it ran its program, and the names
// and flags that it had.
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { transformSync } from 'esbuild'
import { describe, expect, it } from 'vitest'
import { compile } from '../manual/pages.js'
import { applicationWith, ROOT } from '../support/application.js'
import first from '../vectors/release-1.json'
import second from '../vectors/release-2.json'
import third from '../vectors/release-3.json'

describe.each([
  ['program.mts', first],
  ['program-2.mts', second],
  ['program-3.mts', third],
])('%s', (program, release) => {
  const source = readFileSync(new URL(program, import.meta.url), 'utf8')

  function programWith(files = {}) {
    const { root: cwd } = applicationWith({
      ...files,
      'program.mjs': transformSync(source, { loader: 'ts' }).code,
    })
    return (mode) => String(execFileSync(process.execPath, ['program.mjs', mode], { cwd }))
  }

  it('opens what the release stored, with the same results', () => {
    const files = Object.entries(release.files).map(([name, text]) => [
      name,
      Buffer.from(text, 'base64'),
    ])
    expect(JSON.parse(programWith(Object.fromEntries(files))('read'))).toMatchObject(
      release.results,
    )
  })

  it('runs the whole program as the release did', () => {
    const run = programWith()
    run('write')
    expect(JSON.parse(run('read'))).toMatchObject(release.results)
  })

  it('still has the types that the program needs', { timeout: 120_000 }, () => {
    compile(applicationWith({ 'program.mts': source }), ['program.mts'])
  })

  it('still has every export and flag', () => {
    const snapshot = (name) => readFileSync(`${ROOT}test/snapshots/${name}.txt`, 'utf8')
    for (const [entry, names] of Object.entries(release.exports)) {
      const [, present] = snapshot('api').match(new RegExp(`^${entry}: (.*)`, 'm'))
      expect(present.split(', ')).toEqual(expect.arrayContaining(names))
    }
    for (const [command, flags] of Object.entries(release.flags)) {
      const [, present] = snapshot('command').match(
        new RegExp(`^${command} \\[.*\n((?: .*\n?)*)`, 'm'),
      )
      expect(present.match(/--?[\w-]+/g)).toEqual(expect.arrayContaining(flags))
    }
  })
})
