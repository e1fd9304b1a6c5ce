// Tries a newly protected database on a table that does not exist. Nothing is sent, and no key is read.
import { eq, is, like, max } from 'drizzle-orm'
import { MySqlDialect, mysqlTable, text as mysqlText } from 'drizzle-orm/mysql-core'
import type { PgDatabase, PgQueryResultHKT } from 'drizzle-orm/pg-core'
import { PgDialect, pgTable, text as pgText } from 'drizzle-orm/pg-core'
import { SQLiteDialect, sqliteTable, text as sqliteText } from 'drizzle-orm/sqlite-core'
import { FULL_TOKEN_LENGTH } from '../../columns/blind-index.js'
import type { Field } from '../../columns/field.js'
import { mysqlEncrypted, pgEncrypted, sqliteEncrypted } from './columns.js'

const KINDS = [
  [PgDialect, pgTable, pgText, pgEncrypted],
  [MySqlDialect, mysqlTable, mysqlText, mysqlEncrypted],
  [SQLiteDialect, sqliteTable, sqliteText, sqliteEncrypted],
] as unknown as [typeof PgDialect, typeof pgTable, typeof pgText, typeof pgEncrypted][]

const STAND_IN = {
  output: 'text',
  encryptSync: () => 'envelope',
  indexes: {
    token: {
      output: 'text',
      bytes: FULL_TOKEN_LENGTH,
      token: () => 'token',
      tokens: () => ['new', 'old'],
    },
  },
} as unknown as Field

type Query = { toSQL(): { params: unknown[] } }

function outcomeOf(query: () => Query): unknown {
  try {
    return query().toSQL().params.join()
  } catch (error) {
    return (error as { code?: unknown }).code
  }
}

export const isKnownDialect = (dialect: unknown): boolean =>
  KINDS.some(([kind]) => is(dialect, kind))

export function passesSelfTest(database: object, dialect: unknown): boolean {
  const db = database as PgDatabase<PgQueryResultHKT>
  return KINDS.filter(([kind]) => is(dialect, kind)).every(([, table, text, encrypted]) => {
    const probe = table('everseal_self_test', {
      value: encrypted('value', STAND_IN),
      token: text('token'),
    })
    const expected: [() => Query, string][] = [
      [() => db.select().from(probe).where(eq(probe.value, 'x')), 'new,old'],
      [() => db.insert(probe).values({ value: 'x' }), 'envelope,token'],
      [() => db.update(probe).set({ value: 'x' }), 'envelope,token'],
      [() => db.delete(probe).where(like(probe.value, 'x')), 'INVALID_ARGUMENT'],
      [() => db.select({ most: max(probe.value) }).from(probe), 'INVALID_ARGUMENT'],
      [() => db.selectDistinct().from(probe), 'INVALID_ARGUMENT'],
    ]
    return expected.every(([query, outcome]) => outcomeOf(query) === outcome)
  })
}
