import { invalidArgument } from '../errors.js'
import { rewriteArguments } from './prisma/arguments.js'
import { findsByEncryptedField, toOrdinaryFilter } from './prisma/filters.js'
import type { Input } from './prisma/inputs.js'
import { type EncryptedModels, type Model, readModels } from './prisma/models.js'
import { decryptResult } from './prisma/results.js'

export type { EncryptedModels, IndexedField } from './prisma/models.js'

type Nothing = Record<never, never>

/** What `$extends` takes. It leaves the client's types as they are. */
export type EncryptionExtension = (client: unknown) => {
  $extends: { extArgs: { result: Nothing; model: Nothing; query: Nothing; client: Nothing } }
}

interface Request {
  action: string
  /** `['select', 'posts']` for the fluent call `user.findUnique().posts()`. */
  dataPath: string[]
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

async function run(model: Model, call: Call): Promise<unknown> {
  let { operation, args, __internalParams: request } = call
  if (!Array.isArray(request?.dataPath)) {
    throw invalidArgument('This version of Prisma Client is not supported.')
  }
  // A unique lookup takes one value, and a row may be under any of the keys.
  const findFirst = FIND_FIRST[operation]
  if (findFirst && findsByEncryptedField(model, args.where)) {
    operation = findFirst
    request = { ...request, action: findFirst }
    args = { ...args, where: toOrdinaryFilter(model, args.where) }
  }
  const result = await call.query(rewriteArguments(model, operation, args), request)
  return decryptResult(model, operation, request.dataPath, result)
}

/**
 * A client extension that encrypts the given fields. Add it after any other query extension.
 *
 * @example
 * const prisma = new PrismaClient({ adapter }).$extends(encryptedFields({ User: { ssn } }))
 */
export function encryptedFields(models: EncryptedModels): EncryptionExtension {
  return (client) => {
    const schema = readModels(client, models)
    const $allOperations = (call: Call): Promise<unknown> =>
      run(schema.get(call.model) as Model, call)
    const extensible = client as { $extends(extension: object): ReturnType<EncryptionExtension> }
    return extensible.$extends({ name: 'everseal', query: { $allModels: { $allOperations } } })
  }
}
