// What a real process leaves behind, and how it ends, when it is stopped during decryptFile.
import { expect, it } from 'vitest'
import { generateKey } from '../../src/index.js'
import { encryptFile } from '../../src/stream/node.js'
import { ROOT } from '../support/application.js'
import { sh } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { pattern } from '../support/helpers.js'

const KEY = generateKey()

/** `midway` runs once the hidden file holds plaintext. */
async function runHost({ before = '', midway, after = '' }) {
  const host = `import { decryptFile } from '${ROOT}dist/stream.js'
    const raise = (name) => process.kill(process.pid, name)
    let pieces = 0
    ${before}
    await decryptFile(process.env.KEY, 'sealed', 'out', {
      onProgress() { if (++pieces === 3) { ${midway} } },
    })
    ${after}`
  const { root, path, list } = folderWith({ sealed: pattern(8 * 2 ** 20) })
  await encryptFile(KEY, path('sealed'), path('sealed'), { overwrite: true })
  const { code, signal, stdout } = await sh('ulimit -c 0; exec "$NODE" --input-type=module', {
    cwd: root,
    env: { KEY },
    input: host,
  })
  return { end: signal ?? code, stdout, left: list().filter((name) => name !== 'sealed') }
}

it.each(['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'])('dies of %s, leaving nothing', async (name) => {
  expect(await runHost({ midway: `raise('${name}')` })).toEqual({ end: name, stdout: '', left: [] })
})

const HEAR = `() => console.log('heard', process.listenerCount('SIGINT'))`

it.each([
  ['from the start', `process.on('SIGINT', ${HEAR})`, '', 'heard 1\n'],
  ['from midway', '', `process.on('SIGINT', ${HEAR})`, 'heard 1\n'],
  ['once', '', `process.prependOnceListener('SIGINT', () => console.log('heard'))`, 'heard\n'],
])('goes on when the host listens %s', async (_, before, listen, stdout) => {
  expect(await runHost({ before, midway: `${listen}; raise('SIGINT')` })).toEqual({
    end: 0,
    stdout,
    left: ['out'],
  })
})

it.each([
  ['exits', `process.on('SIGINT', () => process.exit(7))`, 7],
  ['throws', `process.on('SIGINT', () => { throw new Error() })`, 1],
  ['raises the signal again', `process.once('SIGINT', raise)`, 'SIGINT'],
  [
    'raises it again only if no one else listens',
    `process.on('SIGINT', function alone(name) {
      if (process.listenerCount(name) === 1) process.off(name, alone), raise(name)
    })`,
    'SIGINT',
  ],
  [
    'has a second copy of the library at work',
    `const { default: copy } = await import('${ROOT}dist/stream.cjs')
    await new Promise((onProgress) => copy.decryptFile(process.env.KEY, 'sealed', 'other', { onProgress }))`,
    'SIGINT',
  ],
])('leaves nothing when the host %s', async (_, before, end) => {
  expect(await runHost({ before, midway: `raise('SIGINT')` })).toEqual({
    end,
    stdout: '',
    left: [],
  })
})

it('leaves no listener on the process', async () => {
  const { stdout } = await runHost({
    before: `const listeners = () => process.eventNames().map((name) => [String(name), process.listenerCount(name)]).join()
      const atFirst = listeners()`,
    midway: '',
    after: `await decryptFile(process.env.KEY, 'sealed', 'missing/out').catch(() => {})
      console.log(listeners() === atFirst)`,
  })
  expect(stdout).toBe('true\n')
})
