// What the built package loads, and when.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { expect, it, onTestFinished, vi } from 'vitest'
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
const program = (load) => `
  const session = new (process.getBuiltinModule('node:inspector').Session)()
  const scripts = []
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => scripts.push(params.url))
  session.post('Debugger.enable')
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

  // The CommonJS build has copies of @noble inside its own files.
  const ours = loaded[0].filter((url) => url.includes('/everseal/dist/'))
  expect(ours).not.toEqual([])
  expect(
    ours.filter((url) =>
      /noble-(hashes|ciphers)|node_modules\/@noble/.test(readFileSync(new URL(url), 'utf8')),
    ),
  ).toEqual([])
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
