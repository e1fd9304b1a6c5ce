// The program that server-bundle.js bundles. It prints one measurement as JSON.
import { createKeyring, generateKey } from '../dist/index.js'
import { handWritten } from './hand-written.js'
import { firstEnvelope, keyring, TEXT } from './keyrings.js'
import { interleave, roundTripOf } from './measure.js'

const JOBS = {
  'round-trip': () => interleave([keyring(5), handWritten].map((one) => roundTripOf(one, TEXT))),
  argon2: () => firstEnvelope(3),
  'argon2-async': () => firstEnvelope(3, { isAsync: true }),
}

JOBS[process.argv[2]]().then((result) => {
  const { backEnds } = createKeyring({ keys: generateKey() }).stats()
  console.log(JSON.stringify({ result, backEnds }))
})
