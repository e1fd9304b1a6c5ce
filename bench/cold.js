// What a new process pays once: loading the package, and deriving a key from a password.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createKeyring, decryptSync, generateKey } from '../dist/index.js'
import { here, scratchFolder } from './command.js'
import { CONTEXT } from './hand-written.js'
import { firstEnvelope, PASSWORD, TEXT } from './keyrings.js'
import { figure, median, printTable } from './measure.js'
import { inBundle, NO_SODIUM } from './server-bundle.js'

const TURNS = 15
const KEY = generateKey()

// Each leaves `stored`, and a function `open` that is called once the clock has stopped.
const PROGRAMS = {
  everseal: `
    const stored = loaded.encryptSync(text, '${KEY}', { context })
    const open = () => loaded.decryptSync(stored, '${KEY}', { context })`,
  'node:crypto': `
    const [key, iv] = [Buffer.alloc(32, 1), loaded.randomBytes(12)]
    const cipher = loaded.createCipheriv('aes-256-gcm', key, iv).setAAD(Buffer.from(context))
    const stored = Buffer.concat([iv, cipher.update(text), cipher.final(), cipher.getAuthTag()]).toString('base64')
    const open = () => loaded.createDecipheriv('aes-256-gcm', key, iv).update(Buffer.from(stored, 'base64').subarray(12, -16))`,
}
const SYSTEMS = { ESM: ['mjs', 'await import'], CommonJS: ['cjs', 'require'] }

function script(folder, [extension, load], [name, program], i) {
  const path = join(folder, `${i}.${extension}`)
  const source = `
    const [text, context, start] = ['${TEXT}', '${CONTEXT}', process.hrtime.bigint()]
    const loaded = ${load}('${name}')
    ${program}
    const ms = Number(process.hrtime.bigint() - start) / 1e6
    console.log(JSON.stringify([ms, String(open())]))`
  writeFileSync(path, source)
  return { path, inside: [], whole: [] }
}

export function startUp() {
  const folder = scratchFolder()
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(here('..'), join(folder, 'node_modules/everseal'))
  const rows = Object.entries(SYSTEMS).map(([name, system]) => {
    const pair = Object.entries(PROGRAMS).map((program, i) => script(folder, system, program, i))
    for (let turn = 0; turn < TURNS; turn++) {
      for (const { path, inside, whole } of pair) {
        const start = performance.now()
        const [ms, opened] = JSON.parse(execFileSync(process.execPath, [path], { env: {} }))
        whole.push(performance.now() - start)
        inside.push(ms)
        assert.equal(opened, TEXT)
      }
    }
    const times = ['inside', 'whole'].flatMap((kind) => pair.map((one) => median(one[kind])))
    return [name, ...times.map(figure)]
  })
  const head = [
    '',
    'everseal, ms',
    'node:crypto, ms',
    'whole process: everseal, ms',
    'node:crypto, ms',
  ]
  printTable('Loading, and encrypting once', head, rows)
}

export async function passwords() {
  const { backEnds } = createKeyring({ keys: KEY }).stats()
  const inThisProcess = async (suite) => ({ result: await firstEnvelope(suite), backEnds })
  const measured = [
    ['Suite 1, PBKDF2', await inThisProcess(1), 'node:crypto'],
    ['Suite 2, scrypt', await inThisProcess(2), 'node:crypto'],
    ['Suite 3, Argon2id', await inThisProcess(3)],
    ['Argon2id in a server bundle', inBundle('argon2')],
    ['The same, async', inBundle('argon2-async')],
    ['Argon2id without libsodium', inBundle('argon2', NO_SODIUM)],
  ]
  const rows = measured.map(([name, { result, backEnds }, backEnd = backEnds.argon2id]) => {
    assert.equal(decryptSync(result.envelope, PASSWORD, { context: CONTEXT }), TEXT)
    return [name, backEnd, figure(result.ms)]
  })
  printTable('The first envelope under a password', ['', 'back end', 'ms'], rows)
}
