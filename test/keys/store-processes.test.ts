// The stores and open keysets in processes of their own, from the built package.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import { fileStore, keyWrapper, sqlStore } from '../../src/keys/index.js'
import { ROOT } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { create, open } from './support.js'

const master = generateKey()

const argumentsFor = ([store, place], script) => [
  '--expose-gc',
  '--input-type=module',
  '--eval',
  `import * as keys from '${pathToFileURL(`${ROOT}dist/keys.js`)}'
  const store = keys.${store}(${JSON.stringify(place)})
  const source = { store, wrappers: [keys.keyWrapper('${master}')], refreshMs: 20 }
  ${script}`,
]
const run = async (...given) =>
  (await promisify(execFile)(process.execPath, argumentsFor(...given), { timeout: 25_000 })).stdout

const sourceOf = ([store, place]) => ({
  store: { fileStore, sqlStore }[store](place),
  wrappers: [keyWrapper(master)],
})

const inFile = () => ['fileStore', folderWith().path('keyset.json')]

async function inDatabase(openDatabase) {
  const database = await openDatabase()
  onTestFinished(() => database.close())
  return ['sqlStore', database.url]
}

const PLACES = [
  { name: 'a file', newPlace: inFile },
  {
    name: 'SQLite with a rollback journal',
    newPlace: () => ['sqlStore', `sqlite:${folderWith({ 'a.db': '' }).path('a.db')}`],
  },
  ...DATABASES.filter(({ name }) => name !== 'PGlite').map(({ name, open }) => ({
    name,
    newPlace: () => inDatabase(open),
  })),
]

const ADD_FOR_EVER = `
  const { writeSync } = await import('node:fs')
  const keyset = await keys.openKeyset({ ...source, refreshMs: undefined })
  for (;;) {
    const id = await keyset.add().catch((error) => { if (!error.retryable) throw error })
    if (id) writeSync(1, id + ' ')
  }`

describe.each(PLACES)('$name', { timeout: 60_000 }, ({ newPlace }) => {
  it('loses no acknowledged key, while writers race and are killed', async () => {
    const place = await newPlace()
    const keyset = await create(sourceOf(place))
    const acknowledged = []
    async function writeUntilKilled(delays) {
      for (const delay of delays) {
        const child = spawn(process.execPath, argumentsFor(place, ADD_FOR_EVER), {
          stdio: ['ignore', 'pipe', 'inherit'],
        })
        onTestFinished(() => void child.kill('SIGKILL'))
        child.stdout.on('data', (ids) => acknowledged.push(...String(ids).trim().split(' ')))
        const closed = once(child, 'close')
        await Promise.race([once(child.stdout, 'data'), closed])
        await sleep(delay)
        child.kill('SIGKILL')
        expect(await closed).toEqual([null, 'SIGKILL'])
      }
    }
    const delays = fc.array(fc.nat(200), { minLength: 2, maxLength: 2 })
    await Promise.all(fc.sample(fc.noBias(delays), { seed: 1, numRuns: 3 }).map(writeUntilKilled))

    acknowledged.push(await keyset.add())
    const stored = (await open(sourceOf(place))).keys.map(({ id }) => id)
    expect(stored).toEqual(expect.arrayContaining(acknowledged))
  })

  it('refreshes a keyring whose keyset was collected, and lets the process end', async () => {
    const script = `
      const { keyring } = await keys.createKeyset(source)
      const pause = () => new Promise((resolve) => setTimeout(resolve, 30))
      for (const _ of [1, 2, 3]) await pause().then(gc)
      const other = await keys.openKeyset(source)
      await other.promote(await other.add(), { force: true })
      const sealed = other.keyring.encryptSync('followed')
      while (!(await keyring.decrypt(sealed).catch(() => {}))) await pause()
      console.log(keyring.decryptSync(sealed))`
    expect(await run(await newPlace(), script)).toBe('followed\n')
  })
})

it('reads where it may not write, and loads no code for databases', async () => {
  const folder = folderWith()
  const place = ['fileStore', folder.path('keyset.json')]
  await create(sourceOf(place))
  chmodSync(folder.root, 0o555)
  onTestFinished(() => chmodSync(folder.root, 0o700))
  const script = `
    const session = new (await import('node:inspector')).Session()
    let hasSql = false
    session.connect()
    session.on('Debugger.scriptParsed', ({ params: { scriptId, url } }) => {
      if (url.includes('/dist/'))
        session.post('Debugger.getScriptSource', { scriptId }, (_, { scriptSource }) => {
          hasSql ||= scriptSource.includes('START TRANSACTION')
        })
    })
    if (process.getuid() === 0) process.setuid(65534)
    const keyset = await keys.openKeyset(source)
    const { code, retryable, cause } = await keyset.add().catch((error) => error)
    session.post('Debugger.enable')
    console.log(code, retryable, cause.code, hasSql)`
  expect(await run(place, script)).toBe('KEY_SERVICE_ERROR false EACCES false\n')
})
