// A wrapper for AWS KMS, around the application's own client.
import { readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Wrapper, WrapRequest } from '../wrapping.js'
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
  readMatch,
  type ServiceOptions,
  splitNamed,
  THROTTLED,
  transient,
  UNAVAILABLE,
  UNEXPECTED,
} from './client.js'

interface AwsInput {
  KeyId: string
  EncryptionAlgorithm: 'SYMMETRIC_DEFAULT'
  EncryptionContext: Record<string, string>
}

/** The methods that everseal calls on the class `KMS` from `@aws-sdk/client-kms`. */
export interface AwsKmsClient {
  /** Is called to wrap, when a keyset is created or rewrapped. */
  encrypt(
    input: AwsInput & { Plaintext: Uint8Array },
    options: { abortSignal: AbortSignal },
  ): Promise<{ CiphertextBlob?: Uint8Array | undefined; KeyId?: string | undefined }>
  /** Is called to unwrap, as when a keyset is opened. */
  decrypt(
    input: AwsInput & { CiphertextBlob: Uint8Array },
    options: { abortSignal: AbortSignal },
  ): Promise<{ Plaintext?: Uint8Array | undefined }>
}

/** The options of `awsKms`. */
export interface AwsKmsOptions extends ServiceOptions {
  /**
   * A `new KMS()` from `@aws-sdk/client-kms`, or a function that returns one. A bare `KMSClient`
   * lacks the methods.
   */
  client: Lazy<AwsKmsClient>
  /**
   * The ARN, id or alias of a symmetric key. Prefer the ARN, since an alias can be moved.
   *
   * After such a move, a keyset whose `fingerprint` is pinned still opens, with the ARN that is
   * stored in it. Without a pin, that ARN is only named in the error.
   */
  keyId: Lazy<string | undefined>
}

const SERVICE = 'AWS KMS'
const KEY_ID = /^(arn:[\w-]+:kms:[\w-]+:\d{12}:(key|alias)\/[\w/-]+|alias\/[\w/-]+|[\w-]+)$/
const KEY_ARN = /^arn:[a-z-]{3,32}:kms:[a-z\d-]{1,32}:\d{12}:key\/[\w-]{1,64}$/
const ALIAS = /(^|:)alias\//

const BAD_CREDENTIALS = permanent(
  "got no valid credentials. Check the client's credentials, and this machine's clock.",
)
const FAILURES = new Map<unknown, Failure>(
  Object.entries({
    ThrottlingException: THROTTLED,
    KMSInternalException: UNAVAILABLE,
    DependencyTimeoutException: UNAVAILABLE,
    KeyUnavailableException: UNAVAILABLE,
    CredentialsProviderError: NO_CREDENTIALS,
    // These two come from STS, with the status 400.
    Throttling: NO_CREDENTIALS,
    IDPCommunicationErrorException: NO_CREDENTIALS,
    UnrecognizedClientException: BAD_CREDENTIALS,
    InvalidSignatureException: BAD_CREDENTIALS,
    ExpiredTokenException: BAD_CREDENTIALS,
    AccessDeniedException: permanent(
      'denied access. Check that the IAM and key policies allow kms:Decrypt, and kms:Encrypt to wrap.',
    ),
    DisabledException: permanent('says that the key is disabled. Enable it.'),
    KMSInvalidStateException: permanent(
      'cannot use the key in its present state. If it is pending deletion, cancel that now.',
    ),
    NotFoundException: permanent("did not find the key. Check keyId, and the client's region."),
    InvalidKeyUsageException: permanent(
      'cannot use this kind of key. Give a symmetric encryption key.',
    ),
    IncorrectKeyException: permanent('says that another key made the wrapping. Check keyId.'),
    InvalidCiphertextException: permanent(
      'rejected the wrapping. Check that the keyset was stored unchanged.',
    ),
  }),
)
/** Where a name covers both an outage and a refusal, only the text tells them apart. */
const BY_TEXT: readonly (readonly [string, RegExp, Failure])[] = [
  [
    'Error',
    /^Region is missing$/,
    permanent('was not called, as the client has no region. Set AWS_REGION.'),
  ],
  ['CredentialsProviderError', /status: 4(?!08|29)|aws (sso )?login/, BAD_CREDENTIALS],
  [
    'KMSInvalidStateException',
    /cannot communicate|did not respond|request rate/,
    transient('cannot reach the external key store. Try again later.'),
  ],
]

function failureOf(error: unknown): Failure {
  const { name, message, $metadata } = asClientError(error)
  const explained = BY_TEXT.find(([kind, text]) => kind === name && text.test(String(message)))
  return explained?.[2] ?? FAILURES.get(name) ?? failureOfStatus($metadata?.httpStatusCode)
}

function fail(error: unknown): never {
  throw failed(SERVICE, failureOf(error), error)
}

/** What a moved alias may fail with: its new key is another, is missing, or is not ours to use. */
const OF_MOVED_ALIAS: readonly unknown[] = [
  'IncorrectKeyException',
  'NotFoundException',
  'AccessDeniedException',
]

function aliasMoved({ problem }: Failure, arn: string, id: string): Failure {
  return permanent(
    `${problem} The alias may have moved: the keyset says that it was wrapped with ${arn}. ` +
      `If that key is yours, point the alias back, or add a wrapper with that keyId and the id "${id}", and rewrap.`,
  )
}

function readClient(client: unknown): AwsKmsClient {
  if (hasMethods(client, 'encrypt', 'decrypt')) return client as AwsKmsClient
  const advice = hasMethods(client, 'send')
    ? ' A KMSClient has no encrypt or decrypt; KMS takes the same options.'
    : ''
  throw invalidArgument(`awsKms's client must be new KMS() from @aws-sdk/client-kms.${advice}`)
}

const readKeyId = (keyId: unknown): string =>
  readMatch(keyId, KEY_ID, "awsKms's keyId", 'the ARN, the id or the alias of a key')

const inputOf = (KeyId: string, { context }: WrapRequest): AwsInput => ({
  KeyId,
  // With any other algorithm, a public key could forge a wrapping, and the context would be ignored.
  EncryptionAlgorithm: 'SYMMETRIC_DEFAULT',
  EncryptionContext: { ...context },
})

/**
 * Makes a wrapper that protects a keyset with a symmetric key in AWS KMS. It needs the permission
 * `kms:Decrypt`, and also `kms:Encrypt` to create or rewrap a keyset.
 *
 * @throws INVALID_ARGUMENT for a client or a key id of the wrong kind.
 * @example
 * const wrappers = [awsKms({ client: new KMS(), keyId: process.env.KMS_KEY_ARN })]
 */
export function awsKms(options: AwsKmsOptions): Wrapper {
  const given = readOptions(options, ['client', 'keyId', 'id'])
  const getClient = lazily(given.client, readClient)
  const getKeyId = lazily(given.keyId, readKeyId)
  const id = readId(given.id, 'aws-kms', given.keyId, "awsKms's keyId")

  return {
    id,
    async wrap(key, request) {
      const [client, keyId] = await Promise.all([getClient(), getKeyId()])
      const { KeyId: name = '', CiphertextBlob } = await client
        .encrypt({ ...inputOf(keyId, request), Plaintext: key }, { abortSignal: request.signal })
        .catch(fail)
      if (!KEY_ARN.test(name)) throw failed(SERVICE, UNEXPECTED)
      return joinNamed({ name, ciphertext: answeredBytes(SERVICE, CiphertextBlob) })
    },
    async unwrap(wrapped, request) {
      const { name: arn, ciphertext } = splitNamed(wrapped, KEY_ARN)
      const [client, keyId] = await Promise.all([getClient(), getKeyId()])
      const decryptUnder = (name: string): ReturnType<AwsKmsClient['decrypt']> =>
        client.decrypt(
          { ...inputOf(name, request), CiphertextBlob: ciphertext },
          { abortSignal: request.signal },
        )
      const { Plaintext } = await decryptUnder(keyId).catch((error: unknown) => {
        if (!ALIAS.test(keyId) || !OF_MOVED_ALIAS.includes(asClientError(error).name)) fail(error)
        // The stored ARN could be an attacker's key. Only a fingerprint would expose what that gives.
        if (request.isPinned) return decryptUnder(arn).catch(fail)
        throw failed(SERVICE, aliasMoved(failureOf(error), arn, id), error)
      })
      return answeredBytes(SERVICE, Plaintext)
    },
  }
}
