// Each way to use everseal on a short value, beside hand-written code that does the same job.
import assert from 'node:assert/strict'
import { createField } from '../dist/db.js'
import { createKeyring, decryptSync, encryptSync, generateKey } from '../dist/index.js'
import { CONTEXT, handWritten } from './hand-written.js'
import { keyring, TEXT } from './keyrings.js'
import { figure, interleave, printTable, roundTripOf } from './measure.js'
import { inBundle, NO_SODIUM } from './server-bundle.js'

const key = generateKey()
/** 64 bytes as JSON. */
const OBJECT = { id: 12345, name: 'Ada Lovelace', admin: true, tags: ['a', 'bc'] }

const roundTrips = (ours, theirs = handWritten, value = TEXT) =>
  interleave([ours, theirs].map((one) => roundTripOf(one, value)))

/** Each round trip is of the next row. */
function rowByRow(seal, open) {
  let id = 0
  return { seal: (text) => seal(text, ++id), open: (stored) => open(stored, id) }
}

function boundRows() {
  const field = createField(createKeyring({ keys: key }), CONTEXT, { bindRow: true })
  return roundTrips(
    rowByRow(
      (text, id) => field.encryptSync(text, id),
      (stored, id) => field.decryptSync(stored, id),
    ),
    rowByRow(
      (text, id) => handWritten.seal(text, `${CONTEXT}:${id}`),
      (stored, id) => handWritten.open(stored, `${CONTEXT}:${id}`),
    ),
  )
}

function deterministic() {
  const field = createField(createKeyring({ keys: key }), CONTEXT, { deterministic: true })
  return roundTrips({
    seal: (text) => field.encryptSync(text),
    open: (stored) => field.decryptSync(stored),
  })
}

const oneCall = {
  seal: (text) => encryptSync(text, key, { context: CONTEXT }),
  open: (stored) => decryptSync(stored, key, { context: CONTEXT }),
}

const jsonByHand = {
  seal: (value) => handWritten.seal(JSON.stringify(value)),
  open: (stored) => JSON.parse(handWritten.open(stored)),
}

/** One row from each writer, read in turn. Every keyring writes under an epoch of its own. */
function reads(writers) {
  const reader = createKeyring({ keys: key })
  const ours = {
    seal: (text) => createKeyring({ keys: key }).encryptSync(text, { context: CONTEXT }),
    open: (stored) => reader.decryptSync(stored, { context: CONTEXT }),
  }
  const jobs = [ours, handWritten].map(({ seal, open }) => {
    const rows = Array.from({ length: writers }, () => seal(TEXT))
    for (const row of rows) assert.equal(open(row), TEXT)
    let next = 0
    return { run: () => open(rows[next++ % writers]), expected: TEXT }
  })
  return interleave(jobs)
}

function bundled(backEnd, env) {
  const { result, backEnds } = inBundle('round-trip', env)
  assert.equal(backEnds.chacha20Poly1305, backEnd)
  return result
}

const PATHS = {
  'Keyring, suite 5': () => roundTrips(keyring(5)),
  'Keyring, suite 2, warm': () => roundTrips(keyring(2)),
  'A field with `bindRow`': boundRows,
  'Suite 5 in a server bundle': () => bundled('WebAssembly'),
  'The same without WebAssembly': () => bundled('node:crypto', NO_SODIUM),
  'One-call form with a key': () => roundTrips(oneCall),
  'Deterministic field': deterministic,
  'A small object, against JSON': () => roundTrips(keyring(5), jsonByHand, OBJECT),
  'Reading rows from 50 writers': () => reads(50),
  'Reading rows from 20,000 writers': () => reads(20_000),
  'Keyring, suite 4': () => roundTrips(keyring(4)),
  'Keyring, suite 1, warm': () => roundTrips(keyring(1)),
}

export async function paths() {
  const rows = []
  for (const [name, time] of Object.entries(PATHS)) {
    const [ours, theirs] = await time()
    rows.push([name, ...[ours, theirs, theirs / ours].map(figure)])
  }
  printTable('Every path', ['Path', 'µs', 'by hand, µs', '× hand-written'], rows)
}
