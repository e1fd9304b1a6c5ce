// What a wrapper is, how a document key is wrapped for every one, and how any one gives it back.
import { isBytes } from '../arguments.js'
import { adviceOf, EversealError, invalidArgument, located } from '../errors.js'
import { copyOf, equalBytes } from '../platform/bytes.js'
import { fromBase64, toBase64Url } from '../platform/encoding.js'
import { type Header, type Identity, MAX_WRAPPED_BYTES, type Wrapping } from './document.js'
import { isKeyOf, notAuthentic } from './sealing.js'
import { callService, type Deadline, seeCause, serviceError } from './service.js'

/** What a wrapper is told when it wraps. */
export interface WrapRequest {
  /**
   * Identifies the keyset. Pass it on if your service can authenticate it. `unwrap` gets the same
   * context.
   */
  readonly context: Readonly<Record<string, string>>
  /** Is aborted when the call has taken longer than `timeoutMs`. */
  readonly signal: AbortSignal
}

/** What a wrapper is told when it unwraps. */
export interface UnwrapRequest extends WrapRequest {
  /** Whether the result will be checked against a fingerprint that the application trusts. */
  readonly isPinned: boolean
}

/**
 * Encrypts (wraps) and decrypts the 64 bytes that open a keyset, usually by asking a key service.
 * An error of your own that it throws becomes the `cause` of a KEY_SERVICE_ERROR. To say that
 * trying again will not help, give that error `retryable: false`.
 */
export interface Wrapper {
  /**
   * The wrapper's name, by which a keyset gives each wrapped key back to the right wrapper. It is
   * not secret.
   */
  readonly id: string
  /**
   * Set this if anyone can wrap, as with a public key. The wrapper then opens a keyset only if the
   * application gives its `fingerprint`.
   */
  readonly forgeable?: boolean | undefined
  /** Encrypts `key`, and returns up to 6,144 bytes to store in the keyset. */
  wrap(key: Uint8Array, request: WrapRequest): Uint8Array | Promise<Uint8Array>
  /**
   * Decrypts what `wrap` returned. `wrapped` comes from the store, so never let it choose the key
   * or the address that is used. Leave this method out if you have only a public key.
   */
  unwrap?:
    | ((wrapped: Uint8Array, request: UnwrapRequest) => Uint8Array | Promise<Uint8Array>)
    | undefined
}

/** For a service that takes associated data as bytes. */
export function contextText(context: WrapRequest['context']): string {
  return JSON.stringify(Object.entries(context).sort(([a], [b]) => (a < b ? -1 : 1)))
}

/** On the keyring of a keyset or a tenant, which must wrap no other. Registered, to work across the two builds. */
export const OF_KEYSET = Symbol.for('everseal.keyring.ofKeyset')

function contextOf({ id, name, tenant, generation }: Identity): WrapRequest['context'] {
  return {
    'everseal:keyset': id,
    'everseal:generation': String(generation),
    ...(name && { 'everseal:name': name }),
    ...(tenant && { 'everseal:tenant': tenant }),
  }
}

const nameOf = ({ id }: Wrapper): string => `The wrapper "${id}"`

export function needsPin(id: string): EversealError {
  return invalidArgument(
    `Anyone with its public key can forge a keyset for the wrapper "${id}". Set "fingerprint" to the ` +
      "keyset's own, taken from a copy that you trust, so that no other is accepted.",
  )
}

async function unwrapOne(
  wrapper: Wrapper,
  wrapping: Wrapping,
  identity: Identity,
  isPinned: boolean,
  deadline: Deadline,
): Promise<Uint8Array> {
  if (wrapper.forgeable && !isPinned) throw needsPin(wrapper.id)
  const bytes = fromBase64(wrapping.key)
  if (bytes === undefined) throw notAuthentic()
  const key = await callService(nameOf(wrapper), deadline, (signal) =>
    wrapper.unwrap?.(copyOf(bytes), { context: contextOf(identity), signal, isPinned }),
  )
  if (isBytes(key)) return copyOf(key)
  throw invalidArgument(`${nameOf(wrapper)} must return a Uint8Array from unwrap.`)
}

async function wrapOne(
  wrapper: Wrapper,
  key: Uint8Array,
  identity: Identity,
  deadline: Deadline,
): Promise<Wrapping> {
  const wrapped = await callService(nameOf(wrapper), deadline, (signal) =>
    wrapper.wrap(copyOf(key), { context: contextOf(identity), signal }),
  )
  if (!isBytes(wrapped) || wrapped.length === 0 || wrapped.length > MAX_WRAPPED_BYTES) {
    throw invalidArgument(
      `${nameOf(wrapper)} must return a Uint8Array of 1 to ${MAX_WRAPPED_BYTES} bytes from wrap.`,
    )
  }
  const wrapping = { wrapper: wrapper.id, key: toBase64Url(wrapped) }
  if (wrapper.unwrap === undefined) return wrapping
  if (equalBytes(await unwrapOne(wrapper, wrapping, identity, true, deadline), key)) return wrapping
  throw serviceError(
    `${nameOf(wrapper)} did not give back what it wrapped, so nothing was stored. Check its wrap and unwrap.`,
    false,
  )
}

/** Each wrapping is unwrapped again where it can be, and one failure fails them all. */
export async function wrapForAll(
  wrappers: readonly Wrapper[],
  key: Uint8Array,
  identity: Identity,
  deadline: Deadline,
): Promise<Wrapping[]> {
  if (wrappers.every(({ unwrap }) => unwrap === undefined))
    throw invalidArgument(
      'None of the wrappers can unwrap, so nothing would show that the keyset opens. Add one that has a secret or private key.',
    )
  const wrappings: Wrapping[] = []
  for (const wrapper of wrappers) wrappings.push(await wrapOne(wrapper, key, identity, deadline))
  return wrappings
}

interface Unwrapping extends Deadline {
  readonly wrappers: readonly Wrapper[]
  readonly isPinned: boolean
  /** Told of each wrapper that failed, when a later wrapper then succeeded. */
  report(error: EversealError): void
}

/** Only the application's wrappers are asked, and in its order. */
export async function unwrapWithAny(header: Header, how: Unwrapping): Promise<Uint8Array> {
  const failures: EversealError[] = []
  for (const wrapper of how.wrappers) {
    for (const wrapping of header.wrappings.filter((one) => one.wrapper === wrapper.id)) {
      try {
        if (wrapper.unwrap === undefined) break
        const key = await unwrapOne(wrapper, wrapping, header, how.isPinned, how)
        if (!isKeyOf(header, key)) throw notAuthentic()
        for (const failure of failures) if (!isOfOtherKey(failure)) how.report(failure)
        return key
      } catch (error) {
        failures.push(error as EversealError)
        // Its other wrappings would only wait for the same service again.
        if ((error as EversealError).retryable) break
      }
    }
  }
  throw summarise(header, failures)
}

const isOfService = ({ code }: EversealError): boolean => code === 'KEY_SERVICE_ERROR'
const isOfOtherKey = ({ code }: EversealError): boolean =>
  code === 'WRONG_KEY' || code === 'UNKNOWN_KEY'

/** While any service failed, the key may well exist, so that failure is the one that counts. */
function summarise({ wrappings }: Header, failures: readonly EversealError[]): unknown {
  const problem = 'No wrapper could open the keyset.'
  const ofServices = failures.filter(isOfService)
  if (ofServices.length > 0) {
    const messages = new Set(
      failures.filter((one) => !isOfOtherKey(one)).map(({ message }) => message),
    )
    const causes = ofServices.map((failure) => failure.cause ?? failure)
    const summary = serviceError(
      [problem, ...messages].join(' '),
      ofServices.some(({ retryable }) => retryable),
      causes.length === 1 ? causes[0] : new AggregateError(causes),
    )
    const isUnexplained = ofServices.some((one) => adviceOf(one)?.remedy === 'see cause')
    return isUnexplained ? seeCause(summary) : summary
  }
  const telling = failures.find((failure) => !isOfOtherKey(failure))
  if (telling !== undefined) return located(problem, telling)
  if (failures.length > 0)
    return new EversealError(
      'WRONG_KEY',
      `${problem} It was wrapped with another secret. Give keyWrapper the master key that it was last wrapped with. To change that key, list both the old and the new one, and rewrap.`,
    )
  const ids = [...new Set(wrappings.map(({ wrapper }) => `"${wrapper}"`))].join(', ')
  return new EversealError(
    'UNKNOWN_KEY',
    `${problem} It is wrapped for ${ids}. List a wrapper with one of these ids that holds the secret or private key.`,
  )
}

/** What a rewrap for the application's wrappers would do, by their ids. */
export interface WrapperDifference {
  readonly added: string[]
  readonly dropped: string[]
  /** On both sides, but not shown to be the same: the wrapper has only a public key, or it failed. */
  readonly unchecked: string[]
}

type Wrappers = Omit<Unwrapping, 'isPinned'>

/** Undefined if that cannot be told. */
async function opens(
  wrapper: Wrapper,
  wrapping: Wrapping,
  header: Header,
  { timeoutMs, report }: Wrappers,
): Promise<boolean | undefined> {
  try {
    if (wrapper.unwrap === undefined) return undefined
    // The keyset is open, so its own fingerprint serves as the pin.
    const how = { wrappers: [wrapper], isPinned: true, timeoutMs, report }
    ;(await unwrapWithAny({ ...header, wrappings: [wrapping] }, how)).fill(0)
    return true
  } catch (error) {
    return (error as EversealError).code === 'WRONG_KEY' ? false : undefined
  }
}

/** Ids do not show how the application's wrappers differ from a keyset's, as wrappers may share one. */
export async function compareWrappers(
  header: Header,
  source: Wrappers,
): Promise<WrapperDifference> {
  const pairs: [Wrapper, Wrapping, boolean | undefined][] = []
  for (const wrapper of source.wrappers) {
    for (const wrapping of header.wrappings.filter((one) => one.wrapper === wrapper.id))
      pairs.push([wrapper, wrapping, await opens(wrapper, wrapping, header, source)])
  }

  const [added, dropped] = [new Set(source.wrappers), new Set(header.wrappings)]
  for (const [wrapper, wrapping] of pairs.filter(([, , isOpened]) => isOpened)) {
    added.delete(wrapper)
    dropped.delete(wrapping)
  }
  const unchecked: string[] = []
  for (const [wrapper, wrapping, isOpened] of pairs) {
    if (isOpened === undefined && added.has(wrapper) && dropped.delete(wrapping)) {
      added.delete(wrapper)
      unchecked.push(wrapper.id)
    }
  }
  return {
    added: [...added].map(({ id }) => id),
    dropped: [...dropped].map(({ wrapper }) => wrapper),
    unchecked,
  }
}
