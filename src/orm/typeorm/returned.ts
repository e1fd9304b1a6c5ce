// After an insert, TypeORM reads columns back and merges them into the caller's entity. It decrypts
// them twice on some paths, and not at all on others.
import type { DataSource, EntityMetadata, ObjectLiteral } from 'typeorm'
import { asEncrypted, encryptedColumns } from './columns.js'

/** An encrypted column has nothing to read back, though `default: null` makes TypeORM think so. */
export function skipReadingBack(metadata: EntityMetadata): void {
  const all = metadata.getInsertionReturningColumns.bind(metadata)
  metadata.getInsertionReturningColumns = () =>
    all().filter((column) => !asEncrypted(metadata, column))
}

/** For the columns that `returning` asks for. */
export function decryptReturned({ driver }: DataSource): void {
  const createGeneratedMap = driver.createGeneratedMap.bind(driver)
  driver.createGeneratedMap = (metadata, row: ObjectLiteral | undefined, ...rest) => {
    const map = createGeneratedMap(metadata, row, ...rest)
    for (const { column } of encryptedColumns(metadata)) {
      const stored = row?.[column.databaseName]
      if (map && stored != null && column.getEntityValue(map) !== undefined)
        column.setEntityValue(map, driver.prepareHydratedValue(stored, column))
    }
    return map
  }
}
