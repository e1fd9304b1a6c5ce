// The error of findOneOrFail quotes its conditions, which may have plaintext among them.
import { type DataSource, type EntityManager, EntityNotFoundError } from 'typeorm'
import { encryptedColumns } from './columns.js'

function namesEncryptedColumn(source: DataSource, message: string): boolean {
  // TypeORM prints "[object Object]" for conditions that JSON cannot hold, and still attaches them.
  if (message.includes('[object Object]')) return true
  const columns = source.entityMetadatas.flatMap(encryptedColumns)
  return columns.some(({ column }) => message.includes(`${column.propertyName}":`))
}

export function hideConditions(source: DataSource, manager: EntityManager): EntityManager {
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
