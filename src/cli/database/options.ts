// From the flags of the commands that use a database to the library's options.
import { existsSync, realpathSync } from 'node:fs'
import { dirname, isAbsolute, join, relative, resolve } from 'node:path'
import type { Normaliser } from '../../columns/blind-index.js'
import { declarationOf } from '../../columns/declaration.js'
import { invalidArgument } from '../../errors.js'
import type { TransactionOptions } from '../../jobs/retire/proof.js'
import type {
  ColumnOptions,
  DeclaredOptions,
  IndexOptions,
  WhereOptions,
} from '../../jobs/shared/options.js'
import type { WalkOptions } from '../../jobs/shared/walk.js'
import type { Keyring } from '../../keyring/types.js'
import { type Config, columnsOf, loadProjectConfig } from '../config.js'
import { loadEnvFile } from '../env-file.js'
import { adviseForDeclaration } from '../failure.js'
import { readWhereFlags } from '../flag-values.js'
import type { SecretFlags } from '../flags.js'
import { keyringFrom, type Purpose } from '../keyring.js'
import { notify } from '../terminal.js'

/** A relative `file:` URL starts at Prisma's schema up to version 6, and at its config from 7. */
function locateFile(url: string, config: string | undefined): string {
  const [, path, parameters] = /^file:([^?]+)(.*)/s.exec(url.trim()) ?? []
  if (path === undefined || isAbsolute(path)) return url
  const folders = ['.', dirname(config ?? '.')]
    .flatMap((root) => [root, join(root, 'prisma'), join(root, 'prisma', 'schema')])
    .filter((folder) => existsSync(folder))
  const files = folders.map((folder) => resolve(folder, path)).filter((file) => existsSync(file))
  const found = [...new Set(files.map((file) => relative('', realpathSync(file))))]
  if (found.length > 1) {
    throw invalidArgument(
      `DATABASE_URL is a relative path, which could mean ${found.join(' or ')}. Choose one with --db sqlite:PATH.`,
    )
  }
  if (found.length === 0 || existsSync(path)) return url
  notify(`DATABASE_URL is taken to mean ${found[0]}, as there is no ${path} in this folder.`)
  return `file:${found[0]}${parameters}`
}

export function databaseUrl({ db, config }: { db?: string; config?: string }): string {
  const url = db ?? locateFile(process.env.DATABASE_URL ?? '', config)
  if (!url) throw invalidArgument('Give --db, or set DATABASE_URL in the environment or in .env.')
  return url
}

export interface DatabaseFlags extends SecretFlags {
  db?: string
  schema?: string
  /** Without it, the command takes the whole declaration. */
  table?: string
  column?: string
  /** False for --no-context. */
  context?: string[] | false
  bindRow?: boolean
  batchSize?: string
  rate?: string
  shard?: string
  where?: string[]
  lockTimeout?: string
  transactionTimeout?: string
  indexColumn?: string
  indexLabel?: string
  indexNormalize?: string
  indexBytes?: string
  indexRebuild?: boolean
  json?: boolean
}

export interface ConsentFlags {
  confirmPlaintext?: boolean
  allowSideEffects?: boolean
  allowOlderKey?: boolean
}

interface Source extends WhereOptions {
  db: string
}

export type Declared = DeclaredOptions & Source

export async function declaredOptions(flags: DatabaseFlags): Promise<Declared> {
  const advice =
    'Write one as --help shows, or give --config. For one column, scan and migrate take --table and --column instead.'
  return declaredIn(await loadProjectConfig(flags.config, advice), flags)
}

export async function declaredIn(config: Config, flags: DatabaseFlags): Promise<Declared> {
  adviseForDeclaration()
  const columns = await columnsOf(config)
  const where = readWhereFlags(flags.where, [...declarationOf(columns).tables.keys()])
  const db = databaseUrl({ ...flags, config: config.path })
  return { db, schema: flags.schema, columns, ...where }
}

export async function columnOptions(
  flags: DatabaseFlags,
  purpose: Purpose,
): Promise<ColumnOptions & Source & { keyring: Keyring }> {
  const { schema, table = '', column = '', config, keyFile } = flags
  const where = readWhereFlags(flags.where, [table])
  await loadEnvFile(config === undefined && keyFile === undefined)
  const db = databaseUrl(flags)
  return { db, schema, table, column, ...where, keyring: await keyringFrom(flags, purpose) }
}

export function consentOptions({
  confirmPlaintext,
  allowSideEffects,
  allowOlderKey,
}: ConsentFlags): ConsentFlags {
  return { confirmPlaintext, allowSideEffects, allowOlderKey }
}

function numberFrom(flag: string | undefined): number | undefined {
  return flag === undefined ? undefined : Number(flag)
}

export function paceOptions({
  batchSize,
  rate,
}: DatabaseFlags): Pick<WalkOptions, 'batchSize' | 'rowsPerSecond'> {
  return { batchSize: numberFrom(batchSize), rowsPerSecond: numberFrom(rate) }
}

export function walkOptions({ shard, ...flags }: DatabaseFlags): WalkOptions {
  const [, index, count] = /^(\d+)\/(\d+)$/.exec(shard ?? '0/1')?.map(Number) ?? []
  if (index === undefined || count === undefined || index >= count) {
    throw invalidArgument('--shard takes i/n, with i from 0 to n - 1.')
  }
  return { ...paceOptions(flags), shard: { index, count } }
}

function millisecondsOf(seconds: string, flag: string): number {
  const milliseconds = /^\d*\.?\d+$/.test(seconds) ? Math.round(1000 * Number(seconds)) : 0
  if (milliseconds >= 1 && milliseconds <= 86_400_000) return milliseconds
  throw invalidArgument(`${flag} takes a number of seconds, from 0.001 to 86400.`)
}

export function lockTimeoutMs({ lockTimeout = '10' }: DatabaseFlags): number {
  return millisecondsOf(lockTimeout, '--lock-timeout')
}

export function transactionOptions({
  transactionTimeout: seconds,
}: DatabaseFlags): TransactionOptions {
  return {
    transactionTimeoutMs:
      seconds === undefined ? undefined : millisecondsOf(seconds, '--transaction-timeout'),
    onOpenTransactions: (names) =>
      notify(`Waiting for open transactions to end: ${names.join('; ')}.`),
  }
}

export function indexOptions(flags: DatabaseFlags): IndexOptions | undefined {
  const {
    indexColumn: column,
    indexLabel: label,
    indexNormalize,
    indexBytes,
    indexRebuild: rebuild,
  } = flags
  if (column !== undefined)
    return {
      column,
      label,
      normalize: indexNormalize as Normaliser,
      bytes: numberFrom(indexBytes),
      rebuild,
    }
  if ((label ?? indexNormalize ?? indexBytes ?? rebuild) === undefined) return undefined
  throw invalidArgument('The --index flags need --index-column.')
}
