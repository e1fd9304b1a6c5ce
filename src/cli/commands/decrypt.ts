// everseal decrypt
import { isDeepStrictEqual, inspect as show } from 'node:util'
import { inspect } from '../../envelope/inspect.js'
import { doorOf } from '../../keyring/door.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { utf8 } from '../../platform/bytes.js'
import { decryption } from '../../stream/codecs.js'
import type { SecretKind } from '../../suites/registry.js'
import { BUILT_IN_SUITES } from '../../suites/registry.js'
import { readLimitFlags } from '../flag-values.js'
import type { OutputFlags, SecretFlags } from '../flags.js'
import { openStored } from '../input.js'
import { keyringFrom } from '../keyring-flags.js'
import { prepareOutput } from '../output.js'
import { formatJson } from '../terminal.js'
import { transfer } from '../transfer.js'

/** Undefined for a legacy blob, or for damage that decrypting will describe. */
function kindOfSecret(head: Uint8Array): SecretKind | undefined {
  try {
    return BUILT_IN_SUITES.get(inspect(head).suite)?.secret
  } catch {
    return undefined
  }
}

/** JSON where that loses nothing, and otherwise as Node shows a value. */
function renderValue(value: unknown): Uint8Array {
  let text: string | undefined
  try {
    if (isDeepStrictEqual(JSON.parse(JSON.stringify(value)), value)) text = formatJson(value)
  } catch {}
  return utf8(
    `${text ?? show(value, { depth: null, maxArrayLength: null, maxStringLength: null })}\n`,
  )
}

export async function decrypt(
  file: string | undefined,
  flags: SecretFlags & OutputFlags & { context?: string[] },
): Promise<void> {
  const options = { context: flags.context }
  const output = await prepareOutput(flags, true)
  // A configured keyring has limits of its own, which decrypting applies.
  const input = await openStored(file, flags.config ? HIGHEST_LIMITS : readLimitFlags(flags.limit))
  const door = doorOf(
    await keyringFrom(flags, { isWriting: false, kind: kindOfSecret(input.head) }),
  )
  await transfer(input, output, (flow) => decryption(door, { ...options, ...flow }, renderValue))
}
