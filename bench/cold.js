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

/** What a config file does. */
const withColumns = (reader) => `
    const { createKeyring } = LOAD('everseal')
    const { defineColumns } = LOAD('everseal/db')
    LOAD('everseal/keys')
    const legacy = [(LOAD('everseal/legacy')).legacyReader(${reader})]
    const field = defineColumns(createKeyring({ keys: '${KEY}' }), { t: { c: { legacy } } }).t.c
    const stored = field.encryptSync(text)
    const open = () => field.decryptSync(stored)`

// Each leaves `stored`, and a function `open` that is called once the clock has stopped.
const PROGRAMS = {
  everseal: `
    const loaded = LOAD('everseal')
    const stored = loaded.encryptSync(text, '${KEY}', { context })
    const open = () => loaded.decryptSync(stored, '${KEY}', { context })`,
  'everseal, db, keys and legacy': withColumns("'plaintext', { allowUnauthenticated: true }"),
  'The same, reading cryptr': withColumns("'cryptr', { secret: 'old' }"),
  'node:crypto': `
    const loaded = LOAD('node:crypto')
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
    ${program.replaceAll('LOAD(', `${load}(`)}
    const ms = Number(process.hrtime.bigint() - start) / 1e6
    console.log(JSON.stringify([ms, String(open())]))`
  writeFileSync(path, source)
  return { name, path, inside: [], whole: [] }
}

export function startUp() {
  const folder = scratchFolder()
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(here('..'), join(folder, 'node_modules/everseal'))
  const rows = Object.entries(SYSTEMS).flatMap(([name, system]) => {
    const all = Object.entries(PROGRAMS).map((program, i) => script(folder, system, program, i))
    for (let turn = 0; turn < TURNS; turn++) {
      for (const { path, inside, whole } of all) {
        const start = performance.now()
        const [ms, opened] = JSON.parse(execFileSync(process.execPath, [path], { env: {} }))
        whole.push(performance.now() - start)
        inside.push(ms)
        assert.equal(opened, TEXT)
      }
    }
    const bare = all.pop()
    return all.map((ours) => [
      `${name}: ${ours.name}`,
      ...['inside', 'whole'].flatMap((kind) => {
        const [own, peer] = [median(ours[kind]), median(bare[kind])]
        return [own, peer, own / peer].map(figure)
      }),
    ])
  })
  const head = [
    '',
    'everseal, ms',
    'node:crypto, ms',
    '× its time',
    'whole process: everseal, ms',
    'node:crypto, ms',
    '× its time',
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
