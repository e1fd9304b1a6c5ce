// What a project must do so that its schema tools leave the table of keysets alone.
import { readFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { internalsOf, type Keyset } from '../../keys/keyset.js'
import { type InDatabase, inDatabaseOf } from '../../keys/stores/store.js'
import { connect } from '../../stores/open.js'
import { creationOf, KEYSET_KEY, type KeysetSql } from '../../stores/sql/dialect.js'
import { decodeAsciiOf } from '../input.js'
import type { KeysFlags } from './project.js'

/** The table as a migration names it. */
interface Table {
  readonly sql: KeysetSql
  readonly schema: string | undefined
  readonly table: string
}

interface Orm {
  readonly name: string
  readonly packages: readonly string[]
  /** Which schemas it manages, where that may surprise. */
  readonly reach?: string
  /** What goes into the ORM's own files, if anything does. */
  define?(table: Table): string
  /** Both arguments are indented lines. */
  explain(sql: string, definition: string): string
}

interface Advice {
  readonly orm: string | null
  readonly definition: string | null
  readonly message: string
}

interface TableReport {
  readonly schema: string | null
  readonly name: string
  readonly sql: string | null
  readonly advice: readonly Advice[]
}

const PRISMA_TYPES: Readonly<Record<string, string>> = {
  text: 'String',
  mediumtext: 'String @db.MediumText',
  'varbinary(1020)': 'Bytes @db.VarBinary(1020)',
}

function prismaModel({ sql, schema, table }: Table): string {
  const columns = Object.entries(sql.columns)
  const lines = [
    ...columns.map(([name, type]) => `${name.padEnd(8)} ${PRISMA_TYPES[type]}`),
    `@@id([${KEYSET_KEY}])`,
    `@@map(${JSON.stringify(table)})`,
    ...(schema === undefined ? [] : [`@@schema(${JSON.stringify(schema)})`]),
    '@@ignore',
  ]
  return `model EversealKeyset {\n${indented(lines.join('\n'))}\n}`
}

/** It sorts first, so that it can be marked as applied where others are still to come. */
const MIGRATION = '0_everseal_keysets'

const inMigration = (sql: string, which = 'a migration'): string =>
  `To have ${which} make it in other databases, use this, and add nothing that drops it:\n${sql}`

const ORMS: readonly Orm[] = [
  {
    name: 'Prisma',
    packages: ['prisma', '@prisma/client'],
    define: prismaModel,
    explain: (sql, model) => `Prisma would drop the table of keysets. Add this to its schema:
${model}
With "prisma migrate", also save this as prisma/migrations/${MIGRATION}/migration.sql, unless a migration makes the table already:
${sql}
Then run this on each database where "keys init" made the table. Never accept a reset, which destroys the keys.
  npx prisma migrate resolve --applied ${MIGRATION}`,
  },
  {
    name: 'Drizzle',
    packages: ['drizzle-kit', 'drizzle-orm'],
    reach:
      'From version 1, it manages all unless schemaFilter lists some, and drops any that has no pgSchema().',
    // Were it declared, each push would drop its primary key and add it again, or fail in MariaDB.
    define: ({ table }) =>
      `tablesFilter: [${JSON.stringify(`!${table.replace(/[^\p{L}\p{N}_ -]/gu, '\\$&')}`)}],`,
    explain: (
      sql,
      filter,
    ) => `"drizzle-kit push" would drop the table of keysets. Keep it out of Drizzle's schema, and add this to drizzle.config.ts:
${filter}
If a tablesFilter there leaves the table out already, add nothing, as a pattern with "!" takes in every other table.
${inMigration(sql, 'a migration from "drizzle-kit generate --custom"')}`,
  },
  {
    name: 'TypeORM',
    packages: ['typeorm'],
    explain: (
      sql,
    ) => `Give the table of keysets no entity, and TypeORM's synchronize and migration:generate leave it alone. Never use dropSchema or schema:drop here, as they drop every table.
${inMigration(sql)}`,
  },
  {
    name: 'Sequelize',
    packages: ['sequelize'],
    explain: (
      sql,
    ) => `Give the table of keysets no model, and Sequelize's sync() leaves it alone, even with force. Never use dropAllTables() here.
${inMigration(sql)}`,
  },
]

const indented = (text: string): string => text.replace(/^/gm, '  ')

function packagesIn(folder: string): string[] {
  try {
    const manifest = JSON.parse(decodeAsciiOf(readFileSync(join(folder, 'package.json'))) ?? '')
    return Object.keys({ ...manifest.dependencies, ...manifest.devDependencies })
  } catch {
    return []
  }
}

/** Those of the nearest package.json that names any, as a workspace may keep its tools at the root. */
function ormsFrom(folder: string): Orm[] {
  const names = packagesIn(folder)
  const found = ORMS.filter(({ packages }) => packages.some((one) => names.includes(one)))
  return found.length > 0 || dirname(folder) === folder ? found : ormsFrom(dirname(folder))
}

async function locate({ schema, table, currentDb }: InDatabase, waitMs: number): Promise<Table> {
  const signal = AbortSignal.timeout(waitMs)
  const { dialect, schema: usual = 'public' } = await connect(await currentDb(), false, { signal })
  await dialect.close()
  const { family, keysets: sql } = dialect
  // Elsewhere a schema is a database, and a migration that named one would reach out of its own.
  return { sql, table, schema: family === 'postgres' && schema !== usual ? schema : undefined }
}

function migrationOf(table: Table): string {
  const schema = table.schema && `CREATE SCHEMA IF NOT EXISTS ${table.sql.quote(table.schema)};\n`
  return `${schema ?? ''}${creationOf(table.sql, table)};`
}

function adviceOf({ name, reach, define, explain }: Orm, table: Table, schema?: string): Advice {
  const definition = define?.(table) ?? null
  const message = [
    schema && `This applies only if ${name} manages the schema "${schema}".`,
    table.schema && reach,
    explain(indented(migrationOf(table)), indented(definition ?? '')),
  ]
  return { orm: name, definition, message: message.filter(Boolean).join(' ') }
}

/** It never fails, since the keyset has been made and its fingerprint must be shown. */
export async function adviseOnTable(
  keyset: Keyset,
  { config }: KeysFlags,
): Promise<TableReport | undefined> {
  const { store, timeoutMs } = internalsOf(keyset).source
  const place = inDatabaseOf(store)
  if (place === undefined || place.kind === 'mongoStore') return undefined
  const table = await locate(place, timeoutMs).catch(() => undefined)
  const orms = ormsFrom(resolve(dirname(config ?? '.')))
  const advice = table ? orms.map((orm) => adviceOf(orm, table, place.schema)) : []
  if (advice.length === 0) {
    const message = `If a tool manages this database's schema, see that it never drops the table "${place.table}", which holds the keys. everseal's docs/key-storage.md shows how.`
    advice.push({ orm: null, definition: null, message })
  }
  const sql = table ? migrationOf(table) : null
  return { schema: place.schema ?? null, name: place.table, sql, advice }
}
