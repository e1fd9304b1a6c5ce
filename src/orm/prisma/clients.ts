// Makes a client whose every request is encrypted, whatever other extensions it has or is given.
//
// Prisma runs query extensions in the order in which they were added, and lets each of them keep a
// client from before it, or call a replica. No place in that order is safe. So the encryption sits
// below them all, where a request is executed. It applies to a client that has our extension, and to
// any other client of the same class while an extension of such a client is running.
import { AsyncLocalStorage } from 'node:async_hooks'
import { isBytes, isRecord } from '../../arguments.js'
import { isEnvelope } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { asPlain } from './inputs.js'
import type { Covered } from './models.js'
import type { Execute, Request } from './requests.js'
import type { Sender } from './results.js'
import { unsupportedClient } from './schema.js'

export interface Protection {
  readonly covered: Covered
  send(request: Request, execute: Execute, client: Client): Promise<unknown>
}

type Extension = Record<string | symbol, unknown>

interface ExtensionList {
  readonly extension: Extension
  readonly previous?: ExtensionList
}

export interface Client extends Sender {
  /** Without the proxy that has the models. Its `_appliedParent` is what `new PrismaClient()` gave. */
  readonly _originalClient: Client & { readonly _appliedParent: Client }
  readonly _extensions: Sender['_extensions'] & {
    readonly head?: ExtensionList
    getAllClientExtensions(): { _everseal?(): Protection } | undefined
  }
  $extends(this: Client, extension: Extension | ((client: Client) => Client)): Client
  _request(this: Client, request: Request): Promise<unknown>
  _executeRequest(this: Client, request: Request): Promise<unknown>
}

// These are registered, so that either module system's build knows the other's work.
const RUNNING = Symbol.for('everseal.prisma.running.1')
/** On an extension that we have added: the one that it was made from, or null for our own. */
const GIVEN = Symbol.for('everseal.prisma.given.1')

export function protectionOf(client: Client): Protection | undefined {
  return client._extensions?.getAllClientExtensions?.()?._everseal?.()
}

/** An extension may take the client that it was defined with for a raw one. */
function refuseEnvelopes(node: unknown): void {
  if (Array.isArray(node) || isRecord(node)) Object.values(node).forEach(refuseEnvelopes)
  else if ((typeof node === 'string' || isBytes(node)) && isEnvelope(node)) {
    throw invalidArgument(
      "An extension has passed an envelope to Prisma. Its queries are encrypted as the application's are, so pass the value itself, or use raw SQL.",
    )
  }
}

/** Hooks the client's class once, and gives what says whose extension is running. */
function intercept(client: Client): AsyncLocalStorage<Protection> {
  let owner: (Client & { [RUNNING]?: AsyncLocalStorage<Protection> }) | null =
    client._originalClient
  while (owner && !Object.hasOwn(owner, '_executeRequest')) owner = Object.getPrototypeOf(owner)
  if (!owner?._request || !client._extensions?.getAllClientExtensions) throw unsupportedClient()
  if (owner[RUNNING]) return owner[RUNNING]

  const running = new AsyncLocalStorage<Protection>()
  const { _request, _executeRequest } = owner
  const protectionFor = (self: Client, { model }: Request): Protection | undefined =>
    model === undefined ? undefined : (protectionOf(self) ?? running.getStore())
  // Prisma's copy of the arguments for a query extension drops a class's toJSON, and so its paths.
  owner._request = function (request) {
    const args = protectionFor(this, request) ? asPlain(request.args) : request.args
    return _request.call(this, { ...request, args })
  }
  owner._executeRequest = function (request) {
    const execute: Execute = (sent) => _executeRequest.call(this, sent)
    if (!protectionOf(this) && protectionFor(this, request)) refuseEnvelopes(request.args)
    return protectionFor(this, request)?.send(request, execute, this) ?? execute(request)
  }
  Object.defineProperty(owner, RUNNING, { value: running })
  return running
}

const isClient = (value: object): value is Client =>
  '_originalClient' in value && '$extends' in value

/** A query that has not run yet, or an object of methods such as a model. */
function hasMethods(value: object): boolean {
  return isRecord(value) && Object.values(value).some((member) => typeof member === 'function')
}

const isQuery = (value: unknown): boolean => Object(value)[Symbol.toStringTag] === 'PrismaPromise'

/** As for `$transaction`. */
const holdsQueries = (value: unknown): value is object =>
  (Array.isArray(value) || isRecord(value)) && Object.values(value).some(isQuery)

/** How far below each part of an extension its functions are. */
const DEPTHS: Record<string, number> = { client: 1, model: 2, query: 2, result: 3 }

function methodOf(owner: object, name: string | symbol): unknown {
  const member = Reflect.get(owner, name)
  return typeof member === 'function' ? member.bind(owner) : member
}

/** The same client and extensions, under `protection`. */
export function protectClient(client: Client, protection: Protection): Client {
  const running = intercept(client)

  /** What an extension hands out may be used later, and must still be protected then. */
  function bind(value: unknown): unknown {
    if (typeof value === 'function') {
      return new Proxy(value, {
        apply: (_, self, args) => bind(running.run(protection, () => value.apply(self, args))),
      })
    }
    if (typeof value !== 'object' || value === null) return value
    if (value instanceof Promise) {
      const members = Object.fromEntries(Object.entries(value))
      return Object.assign(value.then(bindResult), members)
    }
    if (Symbol.asyncIterator in value && 'next' in value) {
      // A generator's methods work only on the generator itself.
      return new Proxy(value, { get: (_, name) => bind(methodOf(value, name)) })
    }
    if (isClient(value) || !hasMethods(value)) return bindResult(value)
    const target = Object.isFrozen(value) ? { ...value } : value
    return new Proxy(target, { get: (_, name) => bind(Reflect.get(target, name)) })
  }

  function bindResult(value: unknown): unknown {
    if (holdsQueries(value)) return Array.isArray(value) ? value.map(bind) : bindAll(value, 1)
    const isBare = isClient(Object(value)) && !protectionOf(value as Client)
    return isBare ? protectClient(value as Client, protection) : value
  }

  function bindAll(part: unknown, depth: number): unknown {
    if (depth === 0 || !isRecord(part)) return bind(part)
    const members = Object.entries(part).map(([name, member]) => [name, bindAll(member, depth - 1)])
    return Object.fromEntries(members)
  }

  const { $extends, _appliedParent: bare } = client._originalClient
  function extend(this: Client, given: Extension | ((client: Client) => Client)): Client {
    if (typeof given === 'function') return given(this)
    const parts = Object.entries(DEPTHS).map(([name, depth]) => [name, bindAll(given[name], depth)])
    return $extends.call(this, { ...given, ...Object.fromEntries(parts), [GIVEN]: given })
  }

  const earlier: Extension[] = []
  for (let list = client._extensions.head; list; list = list.previous) {
    const { [GIVEN]: given = list.extension } = list.extension
    if (given) earlier.unshift(given as Extension)
  }
  // Ours goes first, so that `$parent` is protected too.
  const ours = {
    name: 'everseal',
    client: { _everseal: () => protection, $extends: extend },
    [GIVEN]: null,
  }
  return earlier.reduce(
    (last: Client, given) => extend.call(last, given),
    $extends.call(bare, ours),
  )
}
