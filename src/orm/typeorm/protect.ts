// Protects one data source, so that its queries are right or are refused.
import { type DataSource, type EntityManager, EntityNotFoundError } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { protectBuilder } from './builders.js'
import { trackChanges } from './changes.js'
import { checkInternals } from './internals.js'
import { decryptReturned, skipReadingBack } from './results.js'
import { checkSchema, guardOf } from './schema.js'

/** Registered, so that either module system's build knows the other's work. */
const PROTECTED = Symbol.for('everseal.typeorm.protected.1')

const DRIVERS = ['postgres', 'mysql', 'mariadb', 'better-sqlite3', 'sqlite']

function protectEntities({ entityMetadatas }: DataSource): void {
  checkSchema(entityMetadatas)
  for (const metadata of entityMetadatas) {
    for (const column of guardOf(metadata).written) trackChanges(column)
    skipReadingBack(metadata)
  }
}

function namesEncryptedColumn(source: DataSource, message: string): boolean {
  // TypeORM prints "[object Object]" for conditions that JSON cannot hold, and still attaches them.
  if (message.includes('[object Object]')) return true
  const columns = source.entityMetadatas.flatMap((metadata) => guardOf(metadata).encrypted)
  return columns.some(({ holder }) => message.includes(`${holder.propertyName}":`))
}

/** The error of findOneOrFail quotes its conditions, which may have plaintext among them. */
function hideConditions(source: DataSource, manager: EntityManager): EntityManager {
  for (const method of ['findOneOrFail', 'findOneByOrFail'] as const) {
    const find = manager[method] as EntityManager['findOneOrFail']
    manager[method] = async function (this: EntityManager, entity, conditions) {
      try {
        return await find.call(this, entity, conditions as never)
      } catch (error) {
        const isNotFound = error instanceof Error && error.name === 'EntityNotFoundError'
        if (!isNotFound || !namesEncryptedColumn(source, error.message)) throw error
        throw new EntityNotFoundError(entity, 'conditions on an encrypted column')
      }
    } as EntityManager['findOneOrFail'] as never
  }
  return manager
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
