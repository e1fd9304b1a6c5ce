// The entry point everseal/prisma.
import { catchUp } from './freshness.js'
import { rewriteArguments } from './prisma/arguments.js'
import { isDeclaredField } from './prisma/columns.js'
import { type Input, withSkips } from './prisma/inputs.js'
import { encryptedKeyParts, toOrdinaryFilter, toStoredKey } from './prisma/keys.js'
import {
  type Covered,
  type DeclaredModels,
  type EncryptedModels,
  type Model,
  readModels,
} from './prisma/models.js'
import { decryptResult } from './prisma/results.js'
import { unsupportedClient } from './prisma/schema.js'

export { matches } from './prisma/matches.js'
export type { DeclaredModels, EncryptedModels, IndexedField } from './prisma/models.js'

type Nothing = Record<never, never>

/** What `$extends` takes. It leaves the client's types as they are. */
export type EncryptionExtension = (client: unknown) => {
  $extends: { extArgs: { result: Nothing; model: Nothing; query: Nothing; client: Nothing } }
}

interface Request {
  action: string
  /** As the caller gave them. A call has a copy. */
  args?: unknown
  /** `['select', 'posts']` for the fluent call `user.findUnique().posts()`. */
  dataPath: string[]
  transaction?: { kind: string }
}

interface Call {
  model: string
  operation: string
  args: Input
  query(args: Input, request?: Request): Promise<unknown>
  __internalParams?: Request
}

const FIND_FIRST: Readonly<Record<string, string>> = {
  findUnique: 'findFirst',
  findUniqueOrThrow: 'findFirstOrThrow',
}

interface Client {
  $extends(extension: object): ReturnType<EncryptionExtension>
  _eversealFields?(): Covered
}

/** The result, not decrypted yet. */
async function send(model: Model, call: Call, request: Request): Promise<unknown> {
  const { operation, query } = call
  const args = withSkips(call.args, request.args) as Input
  const keyParts = encryptedKeyParts(model, args.where)
  const { where, ...rest } = args as { where: Input }

  // A unique lookup takes one value, and a row may be under any of the keys.
  const action = FIND_FIRST[operation]
  if (action && keyParts.length > 0) {
    const ordinary = { ...rest, where: toOrdinaryFilter(model, where) }
    return query(rewriteArguments(model, action, ordinary), { ...request, action })
  }

  // These take a second query, which a batch has no place for.
  const looksUp = ['update', 'delete'].includes(operation) && request.transaction?.kind !== 'batch'
  if (looksUp && keyParts.length > 0 && keyParts.every(({ field }) => isDeclaredField(field))) {
    const rewritten = rewriteArguments(model, operation, rest)
    const stored = await toStoredKey(model, where, (lookup) =>
      query(lookup, { ...request, action: 'findMany', dataPath: [] }),
    )
    return query({ ...rewritten, where: stored }, request)
  }

  return query(rewriteArguments(model, operation, args), request)
}

async function run(model: Model, call: Call): Promise<unknown> {
  const request = call.__internalParams
  if (!Array.isArray(request?.dataPath)) throw unsupportedClient()
  await catchUp()
  return decryptResult(model, call.operation, request.dataPath, await send(model, call, request))
}

/**
 * Makes a Prisma client extension that encrypts and decrypts the given fields. A query that cannot
 * be answered on ciphertext fails with INVALID_ARGUMENT. Add the extension last, and use only the
 * extended client. Raw SQL is not encrypted or checked.
 *
 * @param models What `defineColumns` returned, or its tables or single fields by the names of their
 * models.
 * @throws INVALID_ARGUMENT from `$extends`, if the Prisma schema lacks a field or defines it in a
 * way that cannot work.
 * @example
 * const prisma = new PrismaClient({ adapter }).$extends(encryptedFields(columns))
 */
export function encryptedFields(models: EncryptedModels | DeclaredModels): EncryptionExtension {
  return (given) => {
    const client = given as Client
    const covered = new Map(client?._eversealFields?.())
    const schema = readModels(client, models, covered)
    for (const { encrypted } of schema.values()) {
      for (const { path, field } of encrypted.values()) covered.set(path, field)
    }
    const $allOperations = (call: Call): Promise<unknown> =>
      run(schema.get(call.model) as Model, call)
    return client.$extends({
      name: 'everseal',
      query: { $allModels: { $allOperations } },
      client: { _eversealFields: () => covered },
    })
  }
}
