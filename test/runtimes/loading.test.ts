// What the built package loads, and when.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { expect, it, onTestFinished, vi } from 'vitest'
import * as db from '../../src/jobs/index.js'
import { applicationWith, ROOT } from '../support/application.js'

const require = createRequire(import.meta.url)

const HEAVY = /cbor-x|@noble|noble\.cjs|libsodium|x-wing-kem|bcrypt\.cjs/
const STEPS = [
  ["for (const suite of [4, 5, 6]) decryptSync(encryptSync('x', key, { suite }), key)", []],
  ['encryptSync({}, key)', ['cbor-x']],
  ["for (let i = 0; i < 100; i++) encryptSync('x', key)", ['cbor-x', 'libsodium']],
  ['generateKeyPair()', ['cbor-x', 'libsodium', 'x-wing-kem']],
]

// The debugger hears of every script, whichever module system loads it.
const LISTEN = `
  const session = new (process.getBuiltinModule('node:inspector').Session)()
  const scripts = []
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => scripts.push(params.url))
  session.post('Debugger.enable')`
const program = (load) => `${LISTEN}
  const { decryptSync, encryptSync, generateKey, generateKeyPair } = ${load}
  const key = generateKey()
  ${STEPS.map(([step]) => `${step}; console.log(JSON.stringify(scripts))`).join('\n')}`

it.each([
  ['main.mjs', "await import('everseal')"],
  ['main.cjs', "require('everseal')"],
])('%s loads each large part only when it needs it', (name, load) => {
  const { path } = applicationWith({ [name]: program(load) })
  const lines = execFileSync(process.execPath, [path(name)], { encoding: 'utf8' }).trim()
  const loaded = lines.split('\n').map((line) => JSON.parse(line))
  const heavy = (scripts) => [...new Set(scripts.flatMap((url) => url.match(HEAVY) ?? []))]
  expect(loaded.map(heavy)).toEqual(STEPS.map(([, parts]) => parts))

  // The build has copies of @noble inside its own files.
  const ours = loaded[0].filter((url) => url.includes('/everseal/dist/'))
  expect(ours).not.toEqual([])
  expect(
    ours.filter((url) =>
      /noble-(hashes|ciphers)|node_modules\/@noble/.test(readFileSync(new URL(url), 'utf8')),
    ),
  ).toEqual([])
})

it.each([
  ['main.mjs', 'await import'],
  ['main.cjs', 'require'],
])('%s loads the jobs and the formats at their first call', (name, load) => {
  const { path } = applicationWith({
    [name]: `${LISTEN}
      const show = (value) => console.log(JSON.stringify([value, scripts]))
      async function main() {
        const { createKeyring, EversealError, generateKey } = ${load}('everseal')
        const [db, { legacyReader }] = [${load}('everseal/db'), ${load}('everseal/legacy')]
        ${load}('everseal/keys')
        const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
        db.defineColumns(createKeyring({ keys: generateKey() }), { t: { c: { legacy } } })
        show(Object.keys(db).sort())
        try {
          legacyReader('cryptr', {})
        } catch (error) {
          show(error instanceof EversealError && error.code)
        }
        const options = { tabel: 't' }
        const scanning = db.scan(options)
        delete options.tabel
        await scanning.catch((error) => show(error.message))
      }
      main()`,
  })
  const lines = execFileSync(process.execPath, [path(name)], { encoding: 'utf8' }).trim()
  const LATE = ['legacy/formats/', 'legacy/identify/', 'jobs/scan/', 'stores/sql/']
  const steps = lines.split('\n').map((line) => {
    const [value, scripts] = JSON.parse(line)
    const ours = scripts.filter((url) => url.includes('/everseal/dist/'))
    const code = ours.map((url) => readFileSync(new URL(url), 'utf8')).join()
    return [value, LATE.filter((folder) => code.includes(`// src/${folder}`))]
  })
  expect(steps).toEqual([
    [Object.keys(db).sort(), []],
    ['INVALID_ARGUMENT', LATE.slice(0, 2)],
    [expect.stringContaining('unknown property "tabel"'), LATE],
  ])
})

it('ships the licence of every package that it bundles', () => {
  const read = (name) => readFileSync(`${ROOT}dist/${name}`, 'utf8')
  const scripts = readdirSync(`${ROOT}dist`, { recursive: true }).filter((name) => /js$/.test(name))
  // The bundler names each module in a comment. Of libsodium-sumo, only the binary is taken.
  const bundled = scripts.flatMap(
    (name) =>
      read(name).match(/(?<=^\/\/ \S*node_modules\/)(?!\S*node_modules)(@[^/]+\/)?[^/]+/gm) ?? [],
  )
  const licensed = read('LICENSES.txt').match(/(?<=^===== )\S+/gm)
  expect(new Set(licensed)).toEqual(new Set([...bundled, 'libsodium-sumo']))
})

it('ships the very binary that libsodium-sumo runs, and no other', async () => {
  const instantiate = vi.spyOn(WebAssembly, 'instantiate')
  onTestFinished(() => instantiate.mockRestore())
  const { default: start } = await import('libsodium-sumo')
  await start({ getRandomValue: () => crypto.getRandomValues(new Uint32Array(1))[0] })
  const theirs = Buffer.from(instantiate.mock.calls[0][0])
  const ours = Buffer.from(require(`${ROOT}dist/libsodium.cjs`).base64, 'base64')
  expect(ours.equals(theirs)).toBe(true)

  const scripts = readdirSync(`${ROOT}dist`, { recursive: true }).filter((name) => /js$/.test(name))
  const hasBinary = (name) => readFileSync(`${ROOT}dist/${name}`, 'utf8').includes('AGFzbQ')
  expect(scripts.filter(hasBinary)).toEqual(['libsodium.cjs'])
})
