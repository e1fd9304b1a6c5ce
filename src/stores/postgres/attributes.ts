// What every reader of PostgreSQL's catalogue needs.
import type { Dialect } from '../dialect.js'

/** Defines `typed`: the columns of the table `$1`, each with its type beneath any domains. */
export const WITH_BASE_TYPES = `
  WITH RECURSIVE layers AS (
    SELECT attnum, atttypid AS base, atttypmod AS modifier, false AS required
    FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, typbasetype, typtypmod, required OR typnotnull
    FROM layers JOIN pg_type ON pg_type.oid = base WHERE typtype = 'd'
  ), typed AS (
    SELECT attrelid, attnum, attname, atttypid, atttypmod, attcollation, attnotnull, attidentity,
      attgenerated, attinhcount, base, modifier, required
    FROM layers JOIN pg_attribute USING (attnum) JOIN pg_type ON pg_type.oid = base
    WHERE attrelid = to_regclass($1) AND typtype <> 'd'
  )`

/** A length modifier includes the four bytes of the value's own header. */
const MODIFIER_OFFSET = 4

/** How many characters a type of text holds. */
export function widthOfText(modifier: number): number {
  return modifier > MODIFIER_OFFSET ? modifier - MODIFIER_OFFSET : Number.POSITIVE_INFINITY
}

/** By way of JSON, so that no driver's settings bear on the result. */
export async function readObjects<T>(
  query: Dialect['query'],
  sql: string,
  parameters: string[],
): Promise<T[]> {
  const rows = await query({
    sql: `SELECT to_json(found)::text FROM (${sql}) AS found`,
    parameters,
  })
  return rows.map(([json]) => JSON.parse(String(json)))
}
