// From the flags and the environment to a keyring.
import { EversealError, invalidArgument } from '../errors.js'
import { isPem } from '../keyring/key-text.js'
import { createKeyring } from '../keyring/keyring.js'
import type { Keyring, Secret } from '../keyring/types.js'
import type { SecretKind } from '../suites/registry.js'
import { readLimitFlags, readSuiteFlag } from './flag-values.js'
import type { SecretFlags } from './flags.js'
import { decodeAsciiOf } from './input.js'
import { askHidden, noTerminal } from './prompt.js'
import { parseKeyList, parseSecretLine, readSecretFile, readVariable } from './secrets.js'

export interface Purpose {
  readonly isWriting: boolean
  /** The kind of secret that the work calls for, where that is known. */
  readonly kind: SecretKind | undefined
}

async function readKeys({ keyFile }: SecretFlags): Promise<string[]> {
  if (keyFile === undefined) {
    const { EVERSEAL_KEYS } = process.env
    return EVERSEAL_KEYS ? parseKeyList(EVERSEAL_KEYS, 'EVERSEAL_KEYS') : []
  }
  const keys: string[] = []
  for (const path of keyFile)
    keys.push(
      ...parseKeyList(await readSecretFile(path, '--key-file', decodeAsciiOf), 'the key file'),
    )
  return keys
}

async function unlocked(key: string, { passphraseEnv }: SecretFlags): Promise<Secret> {
  if (!isPem(key) || !key.includes('ENCRYPTED')) return key
  const passphrase = passphraseEnv
    ? readVariable(passphraseEnv, '--passphrase-env')
    : await askHidden('Passphrase of the key', false)
  return { key, passphrase }
}

async function readFlaggedPassword(
  flags: SecretFlags,
  { isWriting }: Purpose,
): Promise<string | undefined> {
  const { prompt, passwordFile, passwordEnv } = flags
  if ([prompt, passwordFile, passwordEnv].filter((flag) => flag !== undefined).length > 1) {
    throw invalidArgument('Give only one of --prompt, --password-file and --password-env.')
  }
  if (prompt) return (await askHidden('Password', isWriting)) ?? noTerminal()
  if (passwordEnv !== undefined) return readVariable(passwordEnv, '--password-env')
  if (passwordFile === undefined) return undefined
  return parseSecretLine(await readSecretFile(passwordFile, '--password-file'), '--password-file')
}

export async function keyringFrom(flags: SecretFlags, purpose: Purpose): Promise<Keyring> {
  if (flags.config !== undefined) {
    const { keyringOf, loadConfig } = await import('./config.js')
    return keyringOf(await loadConfig(flags.config))
  }
  const { legacyFlags, allowUnauthenticated } = flags
  const legacy = legacyFlags
    ? await (await import('./legacy.js')).legacyReadersFrom(legacyFlags, allowUnauthenticated)
    : []

  const keys: Secret[] = []
  for (const key of await readKeys(flags)) keys.push(await unlocked(key, flags))
  const flagged = await readFlaggedPassword(flags, purpose)
  let password =
    flagged ??
    (process.env.EVERSEAL_PASSWORD ? readVariable('EVERSEAL_PASSWORD', 'default') : undefined)
  const wantsPassword =
    purpose.kind === 'password' || (purpose.isWriting && !purpose.kind && keys.length === 0)
  if (password === undefined && wantsPassword)
    password = await askHidden('Password', purpose.isWriting)

  // The suite decides which secret writes. Failing that, a flag outranks a variable.
  const isPasswordFirst = purpose.kind
    ? purpose.kind === 'password'
    : flagged !== undefined && !flags.keyFile
  const passwords = password === undefined ? [] : [password]
  const secrets = isPasswordFirst ? [...passwords, ...keys] : [...keys, ...passwords]
  if (secrets.length > 0 || (legacy.length > 0 && !purpose.isWriting))
    return createKeyring({
      keys: secrets,
      legacy,
      accept: flags.accept?.split(',').map(readSuiteFlag) as string[] | undefined,
      limits: readLimitFlags(flags.limit),
    })
  // With nothing to try, the input itself can say what it needs.
  if (!purpose.isWriting) return createKeyring({ resolveKey: () => undefined })
  throw new EversealError(
    'UNKNOWN_KEY',
    'There is no key or password. Set EVERSEAL_KEYS, or use --key-file or a password option.',
  )
}
