// Where each database keeps copies of overwritten values, and how to clear them. `table` is quoted,
// with its schema. Each statement has a line of its own.
import { quoted } from './dialect.js'
import { hexOf } from './layout.js'
import type { Place } from './store.js'

function advice(before: string, statements: string[], after: string): string {
  return [before, ...statements.map((sql) => `  ${sql};`), after].join('\n')
}

export function postgresRemains(table: string): string {
  return advice(
    "The old values are still in the table's dead rows, in its indexes, and in the planner's " +
      'statistics. A plain VACUUM does not erase them. Once every transaction and replication slot ' +
      "has moved past the migration, run these as the database's owner. The first locks the table " +
      'while it copies it.',
    [
      `VACUUM (FULL, ANALYZE) ${table}`,
      'VACUUM FULL pg_catalog.pg_statistic, pg_catalog.pg_statistic_ext_data',
    ],
    'No statement clears the write-ahead log and its archive, replicas that lag or are logical, ' +
      "server logs that recorded the application's statements, backups, or the disk's freed " +
      'blocks. Replace those, or let them expire.',
  )
}

export function mysqlRemains(
  table: string,
  place: Place,
  columns: readonly string[],
  isMariaDb: boolean,
): string {
  // No mode of the session changes what a hex literal means.
  const literal = (name: string): string =>
    /^[\w$ -]+$/.test(name) ? `'${name}'` : `X'${hexOf(name)}'`
  const statistics = isMariaDb
    ? [
        `DELETE FROM mysql.column_stats WHERE db_name = ${literal(place.schema)} AND table_name = ${literal(place.table)}`,
        'OPTIMIZE TABLE mysql.column_stats',
      ]
    : [
        `ANALYZE TABLE ${table} DROP HISTOGRAM ON ${columns.map((name) => quoted(name, '`')).join(', ')}`,
      ]
  return advice(
    "The old values may still be in the free space of the table's file, in its indexes, and in " +
      'column statistics. Once every transaction that began before the migration has ended, run ' +
      'these as an administrator. The first copies the table.',
    [`ALTER TABLE ${table} FORCE`, ...statistics],
    'The binary log holds the old values too: when every replica has caught up and you have a new ' +
      'backup, run FLUSH BINARY LOGS and then PURGE BINARY LOGS BEFORE NOW(). No statement clears ' +
      "InnoDB's undo and redo logs, which are overwritten in time, replicas' own logs, the general " +
      "and slow query logs, backups, or the disk's freed blocks. Replace those, or let them expire.",
  )
}

export function sqliteRemains(table: string, { schema }: Place): string {
  return advice(
    "The old values may still be in the file's free pages, in its write-ahead log, and in the " +
      "planner's statistics. Run these while nothing else uses the database. The second copies " +
      'the whole file.',
    [
      `ANALYZE ${table}`,
      `VACUUM ${quoted(schema)}`,
      `PRAGMA ${quoted(schema)}.wal_checkpoint(TRUNCATE)`,
    ],
    "No statement clears copies of the file, replicas, backups, or the disk's freed blocks. " +
      'Replace those, or let them expire.',
  )
}
