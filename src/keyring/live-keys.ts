import type { Payload } from '../envelope/payload.js'
import { checkSealable, seal } from '../envelope/seal.js'
import type { Stored } from '../envelope/text-form.js'
import { invalidArgument } from '../errors.js'
import { runSync } from '../task.js'
import type { EncryptCall } from './call-options.js'
import type { KeyringCore } from './core.js'
import type { HeldSecret } from './secret.js'
import { Writer } from './writer.js'

/** The keys that tokens and signatures may have been made with, the writer first. */
export function liveKeys(core: KeyringCore): HeldSecret[] {
  core.checkAlive()
  // A password's root changes with its salt and cost, so nothing stable can be derived from it.
  if (core.secrets[0]?.kind === 'key') return core.secrets.filter(({ kind }) => kind === 'key')
  throw invalidArgument(
    'Searching and signing need a keyring that writes with a key from generateKey().',
  )
}

/** For a deterministic suite: each form that the payload may be stored in. */
export function sealUnderEachKey(core: KeyringCore, payload: Payload, call: EncryptCall): Stored[] {
  checkSealable(call.target.suite, payload, call)
  return liveKeys(core).map((key) => {
    const writer = new Writer(key, call.target, core.cache, 'keep')
    try {
      return runSync(seal(runSync(writer.obtainKey(payload.length)), payload, call))
    } finally {
      writer.wipe()
    }
  })
}
