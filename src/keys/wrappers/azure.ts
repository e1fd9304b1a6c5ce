// A wrapper for Azure Key Vault and Managed HSM, around the application's own client.
import { readChoice, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Wrapper } from '../wrapping.js'
import {
  answeredBytes,
  asClientError,
  type Failure,
  failed,
  failureOfStatus,
  hasMethods,
  joinNamed,
  type Lazy,
  lazily,
  NO_CREDENTIALS,
  permanent,
  readId,
  type ServiceOptions,
  splitNamed,
} from './client.js'

const ALGORITHMS = ['RSA-OAEP-256', 'A256KW'] as const
type AzureAlgorithm = (typeof ALGORITHMS)[number]

type AzureOperation = (
  algorithm: AzureAlgorithm,
  bytes: Uint8Array,
  options: { abortSignal: AbortSignal },
) => Promise<{ result: Uint8Array }>

/** What everseal uses of `CryptographyClient` from `@azure/keyvault-keys`. */
export interface AzureKeyVaultClient {
  /** The key's URL, which must end in its version. */
  readonly keyID: string | undefined
  /** The URL of the vault that holds the key. */
  readonly vaultUrl: string
  /** Is called to wrap, when a keyset is created or rewrapped. */
  wrapKey: AzureOperation
  /** Is called to unwrap, as when a keyset is opened. */
  unwrapKey: AzureOperation
}

/** The options of `azureKeyVault`. */
export interface AzureKeyVaultOptions extends ServiceOptions {
  /**
   * A `new CryptographyClient(keyUrl, credential)`, or a function that returns one. The URL must
   * end in the key's version.
   *
   * If it may also `get` the key, the client itself refuses one that has expired, and does not
   * notice when you extend it. A function is called again after such a refusal.
   */
  client: Lazy<AzureKeyVaultClient>
  /**
   * With the default, `RSA-OAEP-256`, you must also give the keyset's `fingerprint`, since anyone
   * with the public key can wrap. `A256KW`, for an AES key in Managed HSM, does not need that.
   */
  algorithm?: AzureAlgorithm | undefined
}

const SERVICE = 'Azure Key Vault'
const VERSIONED_NAME = /^[a-z\d-]{1,127}\/[\da-f]{32}$/

const BAD_CREDENTIALS = permanent(
  "got no valid credentials. Check the client's credential and its tenant.",
)
const NOT_USABLE = permanent(
  'has a key that is expired, not yet valid, or not meant for wrapKey and unwrapKey. Check its attributes.',
)
const FAILURES = new Map<unknown, Failure>([
  [
    400,
    permanent(
      'rejected the request. Check that the algorithm suits the key, and that the keyset was stored unchanged.',
    ),
  ],
  [401, BAD_CREDENTIALS],
  [
    403,
    permanent(
      "denied access. Check that the key is enabled, that the vault's firewall lets you in, and that the identity may unwrapKey, and wrapKey to wrap.",
    ),
  ],
  [404, permanent('did not find the key. Check its URL, or recover it if it was deleted.')],
])

/** OAuth's words for a refusal. A credential's error keeps only the text, and may make up a status. */
const SIGN_IN_REFUSED =
  /\b(invalid_[a-z]+|unauthorized_client|access_denied|(interaction|consent|login)_required)\b/

function failureOf(error: unknown): Failure {
  const { name, message, statusCode } = asClientError(error)
  if (/CredentialUnavailable|Authentication/.test(String(name)))
    return SIGN_IN_REFUSED.test(String(message)) ? BAD_CREDENTIALS : NO_CREDENTIALS
  // A client that may read the key's attributes checks them itself, and throws a plain Error.
  if (/^Key \S+ (expired|can't be used)|^Operation \w+ is not supported/.test(String(message)))
    return NOT_USABLE
  return FAILURES.get(statusCode) ?? failureOfStatus(statusCode)
}

function otherVersion(name: string): Failure {
  return permanent(
    `could not unwrap with this key. The keyset says that it was wrapped with ${name}. ` +
      'If that key is yours, open the keyset with a client for that version, and rewrap.',
  )
}

/** The key's name and version, in lower case as Azure ignores case. */
function nameOf({ keyID }: AzureKeyVaultClient): string {
  const name = /^https?:\/\/[^/]+\/keys\/(.*)$/.exec(String(keyID))?.[1]?.toLowerCase() ?? ''
  if (VERSIONED_NAME.test(name)) return name
  throw invalidArgument(
    "azureKeyVault's client needs a key URL with a version, https://…/keys/NAME/VERSION. " +
      'Without one, the keyset would not open after the key was rotated.',
  )
}

function readClient(given: unknown): { client: AzureKeyVaultClient; name: string } {
  const client = given as AzureKeyVaultClient
  // One that was made from a JSON Web Key has no vault, and cannot unwrap.
  if (hasMethods(client, 'wrapKey', 'unwrapKey') && client.vaultUrl)
    return { client, name: nameOf(client) }
  throw invalidArgument(
    "azureKeyVault's client must be new CryptographyClient(keyUrl, credential) from @azure/keyvault-keys.",
  )
}

/**
 * Makes a wrapper that protects a keyset with one version of a key in Azure Key Vault or Managed
 * HSM. It needs the permission `unwrapKey`, and also `wrapKey` to create or rewrap a keyset. With
 * an RSA key, the keyset opens only if you give its `fingerprint`.
 *
 * @throws INVALID_ARGUMENT for a client of the wrong kind, or one whose key URL has no version.
 * @example
 * const wrappers = [azureKeyVault({ client: new CryptographyClient(keyUrl, credential) })]
 */
export function azureKeyVault(options: AzureKeyVaultOptions): Wrapper {
  const given = readOptions(options, ['client', 'algorithm', 'id'])
  const algorithm = readChoice(given.algorithm ?? 'RSA-OAEP-256', 'algorithm', ALGORITHMS)
  const getClient = lazily(given.client, readClient)
  const knownName = typeof given.client === 'function' ? undefined : readClient(given.client).name

  function fail(error: unknown): never {
    const failure = failureOf(error)
    // The client never reads the attributes again, so it would not notice that they were mended.
    if (failure === NOT_USABLE) getClient.forget?.()
    throw failed(SERVICE, failure, error)
  }

  return {
    id: readId(given.id, 'azure-key-vault', knownName, "azureKeyVault's client"),
    forgeable: algorithm !== 'A256KW',
    async wrap(key, { signal }) {
      const { client, name } = await getClient()
      const { result } = await client.wrapKey(algorithm, key, { abortSignal: signal }).catch(fail)
      return joinNamed({ name, ciphertext: answeredBytes(SERVICE, result) })
    },
    async unwrap(wrapped, { signal }) {
      const stored = splitNamed(wrapped, VERSIONED_NAME)
      const { client, name } = await getClient()
      const { result } = await client
        .unwrapKey(algorithm, stored.ciphertext, { abortSignal: signal })
        .catch((error: unknown) => {
          const isOtherKey = asClientError(error).statusCode === 400 && stored.name !== name
          if (!isOtherKey) fail(error)
          throw failed(SERVICE, otherVersion(stored.name), error)
        })
      return answeredBytes(SERVICE, result)
    },
  }
}
