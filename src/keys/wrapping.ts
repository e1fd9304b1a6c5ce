// Wraps a document key for every wrapper, and gets it back from any one of them.
import { isBytes } from '../arguments.js'
import { EversealError, invalidArgument, located } from '../errors.js'
import { copyOf, equalBytes } from '../platform/bytes.js'
import { fromBase64, toBase64Url } from '../platform/encoding.js'
import { type Header, type Identity, MAX_WRAPPED_BYTES, type Wrapping } from './document.js'
import { isKeyOf, notAuthentic } from './sealing.js'
import { callService, type Patience, serviceError } from './service.js'
import type { Wrapper, WrapRequest } from './wrappers/wrapper.js'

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
  patience: Patience,
): Promise<Uint8Array> {
  if (wrapper.forgeable && !isPinned) throw needsPin(wrapper.id)
  const bytes = fromBase64(wrapping.key)
  if (bytes === undefined) throw notAuthentic()
  const key = await callService(nameOf(wrapper), patience, (signal) =>
    wrapper.unwrap?.(copyOf(bytes), { context: contextOf(identity), signal, isPinned }),
  )
  if (isBytes(key)) return copyOf(key)
  throw invalidArgument(`${nameOf(wrapper)} must return a Uint8Array from unwrap.`)
}

async function wrapOne(
  wrapper: Wrapper,
  key: Uint8Array,
  identity: Identity,
  patience: Patience,
): Promise<Wrapping> {
  const wrapped = await callService(nameOf(wrapper), patience, (signal) =>
    wrapper.wrap(copyOf(key), { context: contextOf(identity), signal }),
  )
  if (!isBytes(wrapped) || wrapped.length === 0 || wrapped.length > MAX_WRAPPED_BYTES) {
    throw invalidArgument(
      `${nameOf(wrapper)} must return a Uint8Array of 1 to ${MAX_WRAPPED_BYTES} bytes from wrap.`,
    )
  }
  const wrapping = { wrapper: wrapper.id, key: toBase64Url(wrapped) }
  if (wrapper.unwrap === undefined) return wrapping
  if (equalBytes(await unwrapOne(wrapper, wrapping, identity, true, patience), key)) return wrapping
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
  patience: Patience,
): Promise<Wrapping[]> {
  if (wrappers.every(({ unwrap }) => unwrap === undefined))
    throw invalidArgument(
      'None of the wrappers can unwrap, so nothing would show that the keyset opens. Add one that has a secret or private key.',
    )
  const wrappings: Wrapping[] = []
  for (const wrapper of wrappers) wrappings.push(await wrapOne(wrapper, key, identity, patience))
  return wrappings
}

export interface Unwrapping extends Patience {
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
    return serviceError(
      [problem, ...messages].join(' '),
      ofServices.some(({ retryable }) => retryable),
      causes.length === 1 ? causes[0] : new AggregateError(causes),
    )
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
