// everseal suites
import { platform } from '../../platform/index.js'
import type { Suite } from '../../suites/registry.js'
import { DEFAULT_SUITE, suites } from '../../suites/registry.js'
import { print } from '../output.js'
import { formatJson, formatTable } from '../terminal.js'

/** What runs the suite's cipher here, and its Argon2id if it has that. */
function backEndOf({ cipher, kdf }: Suite): string {
  const { chacha20Poly1305, aesGcm, aesSiv, argon2id } = platform.backEnds()
  const ofCipher =
    { 'aes-256-gcm': aesGcm, 'aes-256-siv': aesSiv }[cipher as string] ?? chacha20Poly1305
  return kdf === 'argon2id' ? `${ofCipher}, Argon2id: ${argon2id}` : ofCipher
}

export function listSuites(flags: { json?: boolean }): Promise<void> {
  const listed = suites.map((suite) => ({ ...suite, backEnd: backEndOf(suite) }))
  if (flags.json) return print(formatJson(listed))
  const rows = listed.map(({ id, name, secret, deterministic, backEnd }) => {
    const note = DEFAULT_SUITE[secret] === id ? 'the default for its secret' : ''
    return [id, name, secret, deterministic ? 'deterministic' : note, backEnd]
  })
  return print(formatTable([['suite', 'name', 'secret', '', 'back end'], ...rows]))
}
