// A wrapper that needs no service: a secret or a keyring of the application's own.
import { isBytes, readOptions } from '../../arguments.js'
import { isEnvelope } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import {
  createKeyring,
  type Door,
  doorFor,
  doorOf,
  type KeyringOrSecret,
} from '../../keyring/door.js'
import { contextText, needsPin, OF_KEYSET, type Wrapper, type WrapRequest } from '../wrapping.js'

/** How templates and deployment files spell a variable that is missing. It would pass for a password. */
const UNSET = /^(undefined|null|\$\{\w+\}|\$[A-Z_][A-Z\d_]*)?$/

type Given = KeyringOrSecret | undefined

/** The options of `keyWrapper`. */
export interface KeyWrapperOptions {
  /** The wrapper's name in the keyset. The default is `key`, which several wrappers may share. */
  id?: string | undefined
}

const contextOf = ({ context }: WrapRequest): string[] => [
  'everseal/1 keyset key',
  contextText(context),
]

function doorTo(given: unknown): Door {
  if (given === undefined || (typeof given === 'string' && UNSET.test(given.trim())))
    throw invalidArgument("keyWrapper's secret is missing: is its environment variable set?")
  if (OF_KEYSET in Object(given)) {
    throw invalidArgument(
      'keyWrapper does not take the keyring of a keyset, because rotating that keyset would lock every keyset that it wraps. Give it a master key of its own, or use a key service.',
    )
  }
  const isList = typeof given === 'string' && /,\s*ev(sk|pk|pr)\./.test(given)
  const door = isList ? doorOf(createKeyring({ keys: given })) : doorFor(given as KeyringOrSecret)
  if (!door.hasResolver) return door
  throw invalidArgument(
    'keyWrapper takes no keyring with resolveKey, as the stored keyset could then choose the key. Pass the master key itself.',
  )
}

/**
 * Makes a wrapper that protects a keyset with a secret or a keyring of your own. If you pass a
 * function, it is called on first use. A public key can only wrap; the private key then opens the
 * keyset, if you also give its `fingerprint`.
 *
 * @throws INVALID_ARGUMENT for a secret that is missing or damaged, or the keyring of a keyset.
 * @example
 * const wrappers = [keyWrapper(() => process.env.EVERSEAL_MASTER_KEY)]
 */
export function keyWrapper(secret: Given | (() => Given), options?: KeyWrapperOptions): Wrapper {
  const { id = 'key' } = readOptions(options, ['id'])
  let held = typeof secret === 'function' ? undefined : doorTo(secret)
  const door = (): Door => (held ??= doorTo((secret as () => Given)()))

  const unwrap: Wrapper['unwrap'] = async (wrapped, request) => {
    // Only an envelope will do, or a legacy reader on the keyring could vouch for anything.
    const call = { context: contextOf(request), limits: door().limits }
    const opening = isEnvelope(wrapped) ? await door().run(door().open(wrapped, call)) : undefined
    if (opening?.kind !== 'envelope' || !isBytes(opening.contents.value))
      throw new EversealError(
        'AUTH_FAILED',
        'The wrapping is not one that keyWrapper made. Check the ids of your wrappers.',
      )
    if (!opening.isAuthenticated && !request.isPinned) throw needsPin(id as string)
    return opening.contents.value
  }

  return {
    id: id as string,
    async wrap(key, request) {
      const call = { context: contextOf(request), output: 'bytes' } as const
      return (await door().run(door().encrypt(key, call))) as Uint8Array
    },
    get unwrap() {
      return door().canReadBack() ? unwrap : undefined
    },
  }
}
