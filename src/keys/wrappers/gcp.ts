// A wrapper for Google Cloud KMS, around the application's own client.
import { readCallback, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { utf8 } from '../../platform/bytes.js'
import { contextText, type Wrapper, type WrapRequest } from '../wrapping.js'
import {
  answeredBytes,
  asClientError,
  type Failure,
  failed,
  failureOfStatus,
  hasMethods,
  type Lazy,
  lazily,
  NO_CREDENTIALS,
  permanent,
  REFUSED,
  readId,
  readMatch,
  type ServiceOptions,
  THROTTLED,
  transient,
  UNAVAILABLE,
  UNREACHABLE,
  withRetries,
} from './client.js'

interface Checksum {
  value: number
}

interface GcpInput {
  name: string
  additionalAuthenticatedData: Uint8Array
  additionalAuthenticatedDataCrc32c: Checksum
}

interface GcpCallOptions {
  timeout: number
  retry: null
}

type GcpAnswer<Field extends string> = Promise<[{ [F in Field]?: unknown }, ...unknown[]]>

/** The methods that everseal calls on `KeyManagementServiceClient` from `@google-cloud/kms`. */
export interface GcpKmsClient {
  /** Is awaited before each request, so that a failure to start can be reported. */
  initialize?(): Promise<unknown>
  /** Is called to wrap, when a keyset is created or rewrapped. */
  encrypt(
    input: GcpInput & { plaintext: Uint8Array; plaintextCrc32c: Checksum },
    options: GcpCallOptions,
  ): GcpAnswer<
    | 'name'
    | 'ciphertext'
    | 'ciphertextCrc32c'
    | 'verifiedPlaintextCrc32c'
    | 'verifiedAdditionalAuthenticatedDataCrc32c'
  >
  /** Is called to unwrap, as when a keyset is opened. */
  decrypt(
    input: GcpInput & { ciphertext: Uint8Array; ciphertextCrc32c: Checksum },
    options: GcpCallOptions,
  ): GcpAnswer<'plaintext' | 'plaintextCrc32c' | 'usedPrimary'>
}

/** The options of `gcpKms`. */
export interface GcpKmsOptions extends ServiceOptions {
  /**
   * A `new KeyManagementServiceClient()` from `@google-cloud/kms`, or a function that returns one.
   * Prefer the function, which is called again if the client could not start.
   */
  client: Lazy<GcpKmsClient>
  /** The key's full name without a version, as `projects/…/locations/…/keyRings/…/cryptoKeys/…`. */
  keyName: Lazy<string | undefined>
  /**
   * Is called when a keyset was opened with an older version of the key. Rewrap the keyset before
   * you disable that version.
   */
  onRewrapDue?: (() => void) | undefined
}

const SERVICE = 'Google Cloud KMS'
const KEY_NAME = /^projects\/[\w.:-]+\/locations\/[\w-]+\/keyRings\/[\w-]+\/cryptoKeys\/[\w-]+$/

const DAMAGED = transient('exchanged a message that was damaged on the way. Try again.')
const NOT_STARTED = permanent(
  'was not called, as the client could not start, and it never tries again. Check its credentials, and give gcpKms a function that makes the client.',
)
/** Each gRPC status, by its number and by its name. */
const FAILURES: readonly (readonly [number, string, Failure])[] = [
  [
    3,
    'INVALID_ARGUMENT',
    permanent('rejected the request. Check keyName, and that the keyset was stored unchanged.'),
  ],
  [4, 'DEADLINE_EXCEEDED', UNREACHABLE],
  [5, 'NOT_FOUND', permanent('did not find the key. Check keyName.')],
  [
    7,
    'PERMISSION_DENIED',
    permanent(
      'denied access. Check keyName, and that the account has cloudkms.cryptoKeyVersions.useToDecrypt, and useToEncrypt to wrap.',
    ),
  ],
  [8, 'RESOURCE_EXHAUSTED', THROTTLED],
  [
    9,
    'FAILED_PRECONDITION',
    permanent(
      'cannot use the key. Check that it is symmetric, and that the version in use is not disabled or being destroyed.',
    ),
  ],
  [10, 'ABORTED', UNAVAILABLE],
  [11, 'OUT_OF_RANGE', REFUSED],
  [12, 'UNIMPLEMENTED', REFUSED],
  [13, 'INTERNAL', UNAVAILABLE],
  [
    14,
    'UNAVAILABLE',
    transient('is unavailable or out of reach. Check the network, or try again later.'),
  ],
  [16, 'UNAUTHENTICATED', permanent("got no valid credentials. Check the client's credentials.")],
]

/** Over REST, and when a token is denied, `code` is the HTTP status. The message is then the answer's body. */
function failureOf(error: unknown): Failure {
  const { code, message } = asClientError(error)
  const named = /"status":\s*"(\w+)"/.exec(String(message))?.[1]
  const [, status, failure] =
    FAILURES.find(([number, name]) => number === code || name === named) ?? []
  if (status === 'INVALID_ARGUMENT' && /checksum/i.test(String(message))) return DAMAGED
  return failure ?? failureOfStatus(code)
}

function fail(error: unknown): never {
  throw failed(SERVICE, failureOf(error), error)
}

function readClient(client: unknown): GcpKmsClient {
  if (hasMethods(client, 'encrypt', 'decrypt')) return client as GcpKmsClient
  throw invalidArgument(
    "gcpKms's client must be new KeyManagementServiceClient() from @google-cloud/kms.",
  )
}

function readKeyName(keyName: unknown): string {
  const form = 'projects/…/locations/…/keyRings/…/cryptoKeys/…, without /cryptoKeyVersions/…'
  return readMatch(keyName, KEY_NAME, "gcpKms's keyName", form)
}

const REVERSED_POLYNOMIAL = 0x82f63b78

/** By this, KMS notices damage in transit. It is given keys, so it has no table and does not branch on them. */
export function crc32c(bytes: Uint8Array): number {
  let crc = ~0
  for (const byte of bytes) {
    crc ^= byte
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (REVERSED_POLYNOMIAL & -(crc & 1))
  }
  return ~crc >>> 0
}

const checksumOf = (bytes: Uint8Array): Checksum => ({ value: crc32c(bytes) })

/** The client gives a checksum as a string, a number or a Long. */
function checked(value: unknown, checksum: unknown): Uint8Array {
  const bytes = answeredBytes(SERVICE, value)
  if (String((checksum as Checksum | null)?.value) === String(crc32c(bytes))) return bytes
  throw failed(SERVICE, DAMAGED)
}

/** A project has both an id and a number, which cannot be compared with each other. */
function isVersionOf(version: unknown, keyName: string): boolean {
  const [, project = '', ...path] = keyName.split('/')
  const [, answeredProject = '', ...answeredPath] = String(version).split('/')
  const areComparable = /^\d+$/.test(project) === /^\d+$/.test(answeredProject)
  if (areComparable && project !== answeredProject) return false
  return answeredPath.slice(0, -1).join('/') === `${path.join('/')}/cryptoKeyVersions`
}

/** The client takes no signal and would retry for a minute, so each attempt is bounded and is ours. */
const oneAttempt = (): GcpCallOptions => ({ timeout: 10_000, retry: null })

/**
 * Makes a wrapper that protects a keyset with a symmetric key in Google Cloud KMS. It needs the
 * role `cloudkms.cryptoKeyDecrypter`, and also `cloudkms.cryptoKeyEncrypter` to create or rewrap a
 * keyset.
 *
 * Requests and answers are checked with CRC32C. The client cannot be aborted, so an attempt may
 * outlast `timeoutMs`: by up to 10 seconds over gRPC, and without limit with `fallback: true`.
 *
 * @throws INVALID_ARGUMENT for a client or a key name of the wrong kind.
 * @example
 * const wrappers = [gcpKms({ client: new KeyManagementServiceClient(), keyName })]
 */
export function gcpKms(options: GcpKmsOptions): Wrapper {
  const given = readOptions(options, ['client', 'keyName', 'onRewrapDue', 'id'])
  const getClient = lazily(given.client, readClient)
  const getKeyName = lazily(given.keyName, readKeyName)
  const onRewrapDue = readCallback(given.onRewrapDue as () => void, 'onRewrapDue')

  async function prepare({ context }: WrapRequest): Promise<[GcpKmsClient, GcpInput]> {
    const [client, name] = await Promise.all([getClient(), getKeyName()])
    // Left to encrypt or decrypt, a failure to start is an unhandled rejection, which ends the process.
    await client.initialize?.().catch((error: unknown) => {
      // The client keeps that failure for ever, so only a new one can start.
      getClient.forget?.()
      throw failed(SERVICE, getClient.forget ? NO_CREDENTIALS : NOT_STARTED, error)
    })
    const data = utf8(contextText(context))
    return [
      client,
      {
        name,
        additionalAuthenticatedData: data,
        additionalAuthenticatedDataCrc32c: checksumOf(data),
      },
    ]
  }

  return {
    id: readId(given.id, 'gcp-kms', given.keyName, "gcpKms's keyName"),
    async wrap(plaintext, request) {
      const [client, input] = await prepare(request)
      return withRetries(request.signal, async () => {
        const [answer] = await client
          .encrypt({ ...input, plaintext, plaintextCrc32c: checksumOf(plaintext) }, oneAttempt())
          .catch(fail)
        const isIntact =
          answer.verifiedPlaintextCrc32c === true &&
          answer.verifiedAdditionalAuthenticatedDataCrc32c === true &&
          isVersionOf(answer.name, input.name)
        if (!isIntact) throw failed(SERVICE, DAMAGED)
        return checked(answer.ciphertext, answer.ciphertextCrc32c)
      })
    },
    async unwrap(ciphertext, request) {
      const [client, input] = await prepare(request)
      return withRetries(request.signal, async () => {
        const [answer] = await client
          .decrypt({ ...input, ciphertext, ciphertextCrc32c: checksumOf(ciphertext) }, oneAttempt())
          .catch(fail)
        const key = checked(answer.plaintext, answer.plaintextCrc32c)
        if (answer.usedPrimary !== true) onRewrapDue?.()
        return key
      })
    },
  }
}
