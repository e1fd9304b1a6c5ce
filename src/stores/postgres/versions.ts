// When a row's version can stand in for reading it again under a lock, and RETURNING for reading it back.
import type { Dialect } from '../dialect.js'
import { hexOf, type Versions } from '../layout.js'
import { bindText } from './values.js'

/** One transaction may write a row twice, and a vacuumed place is used again, so it takes both. */
const VERSION = 't.xmin::text || t.ctid::text'
const ON_UPDATE = 16

/**
 * Which column each name stands for, since a rename changes no row's version. It is NULL unless nothing
 * can alter a row after RETURNING has shown it: no partition, rule or trigger, and no foreign key that
 * passes on a change of anything but the key. Above READ COMMITTED, it could see a stale catalogue.
 */
const shapeOf = (table: string, keyNames: string): string => `(
  SELECT string_agg(concat_ws(' ', attrelid, attnum, atttypid, quote_ident(attname)), ' ' ORDER BY attnum)
  FROM pg_attribute WHERE attnum > 0 AND attrelid = (
    SELECT c.oid FROM pg_class AS c
    WHERE c.oid = to_regclass(${table}) AND relkind = 'r' AND NOT relhassubclass AND NOT relhasrules
      AND has_table_privilege(c.oid, 'SELECT')
      AND current_setting('transaction_isolation') = 'read committed'
      AND NOT EXISTS (SELECT FROM pg_trigger
        WHERE tgrelid = c.oid AND NOT tgisinternal AND tgtype & ${ON_UPDATE} <> 0)
      AND NOT EXISTS (SELECT FROM pg_constraint
        JOIN pg_attribute AS referred ON referred.attrelid = confrelid AND referred.attnum = ANY (confkey)
        WHERE confrelid = c.oid AND confupdtype NOT IN ('a', 'r')
          AND NOT ${keyNames}::jsonb ? referred.attname::text)))`

/** `table` is quoted. Undefined for one whose rows must be read again. */
export async function describeVersions(
  query: Dialect['query'],
  table: string,
  keyNames: readonly string[],
): Promise<Versions | undefined> {
  const names = hexOf(JSON.stringify(keyNames))
  const sql = `SELECT ${shapeOf('$1', bindText('$2'))}`
  const shape = (await query({ sql, parameters: [table, names] }))[0]?.[0]
  if (typeof shape !== 'string') return undefined
  return {
    select: VERSION,
    stillHold: (add) => `${shapeOf(add(table), bindText(add(names)))} = ${add(shape)}`,
  }
}
