// The entry point everseal/prisma.
import { type Client, protectClient, protectionOf } from './prisma/clients.js'
import { type DeclaredModels, type EncryptedModels, readModels } from './prisma/models.js'
import { type Execute, type Request, send } from './prisma/requests.js'

export { matches } from './prisma/filters.js'
export type { DeclaredModels, EncryptedModels, IndexedField } from './prisma/models.js'

type Nothing = Record<never, never>

/** What `$extends` takes. It leaves the client's types as they are. */
export type EncryptionExtension = (client: unknown) => {
  $extends: { extArgs: { result: Nothing; model: Nothing; query: Nothing; client: Nothing } }
}

/**
 * Makes a Prisma client extension that encrypts and decrypts the given fields. A query that cannot
 * be answered on ciphertext fails with INVALID_ARGUMENT. It may come before or after other
 * extensions. Use only the extended client. Raw SQL is not encrypted or checked.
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
    const client = (given ?? {}) as Client
    const earlier = protectionOf(client)
    const covered = new Map(earlier?.covered)
    const schema = readModels(client, models, covered)
    function sendAll(request: Request, execute: Execute, sender: Client): Promise<unknown> {
      const own: Execute = (next) => send(schema, next, execute, sender)
      return earlier ? earlier.send(request, own, sender) : own(request)
    }
    return protectClient(client, { covered, send: sendAll }) as never
  }
}
