// Protects one data source, so that its queries are right or are refused.
import type { DataSource } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { protectBuilder } from './builders.js'
import { trackChanges } from './changes.js'
import { encryptedColumns } from './columns.js'
import { checkInternals } from './internals.js'
import { hideConditions } from './not-found.js'
import { decryptReturned, skipReadingBack } from './returned.js'
import { checkSchema } from './schema.js'

/** Registered, so that either module system's build knows the other's work. */
const PROTECTED = Symbol.for('everseal.typeorm.protected.1')

const DRIVERS = ['postgres', 'mysql', 'mariadb', 'better-sqlite3', 'sqlite']

function protectEntities({ entityMetadatas }: DataSource): void {
  checkSchema(entityMetadatas)
  for (const column of entityMetadatas.flatMap(encryptedColumns)) trackChanges(column)
  for (const metadata of entityMetadatas) skipReadingBack(metadata)
}

/**
 * Guards a TypeORM data source, and returns it. A query on an encrypted column then gives the
 * answer that it would on plaintext, or fails with INVALID_ARGUMENT before it is sent. Blind
 * indexes are filled on every write. Raw SQL is not checked.
 *
 * @throws INVALID_ARGUMENT for an unsupported database or version of TypeORM. `initialize` throws
 * it for an entity whose encrypted columns cannot work.
 * @example
 * const source = await protect(new DataSource({ type: 'postgres', url, entities })).initialize()
 */
export function protect<S extends DataSource>(source: S): S {
  if (typeof source?.initialize !== 'function' || typeof source.createQueryBuilder !== 'function')
    throw invalidArgument('protect() takes a DataSource of TypeORM 0.3 or 1.')
  if (PROTECTED in source) return source
  if (!DRIVERS.includes(source.options.type))
    throw invalidArgument(`protect() needs a data source of the type ${DRIVERS.join(', ')}.`)
  checkInternals(source)
  protectEntities(source)

  const { buildMetadatas, createQueryBuilder, createEntityManager } = source as unknown as Record<
    'buildMetadatas' | 'createQueryBuilder' | 'createEntityManager',
    (...parameters: unknown[]) => never
  >
  hideConditions(source, source.manager)
  decryptReturned(source)
  return Object.assign(source, {
    [PROTECTED]: true,
    // Each initialize() builds them anew, before it runs migrations or synchronises the schema.
    async buildMetadatas() {
      await buildMetadatas.call(source)
      protectEntities(source)
    },
    createQueryBuilder: (...parameters: unknown[]) =>
      protectBuilder(createQueryBuilder.apply(source, parameters)),
    createEntityManager: (...parameters: unknown[]) =>
      hideConditions(source, createEntityManager.apply(source, parameters)),
  })
}
