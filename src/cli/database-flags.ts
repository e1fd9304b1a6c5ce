// What scan and migrate share on the command line.

import type { Normaliser } from '../db/fields/blind-index.js'
import type { ColumnOptions, IndexOptions } from '../db/migration/options.js'
import type { WalkOptions } from '../db/migration/walk.js'
import { invalidArgument } from '../errors.js'
import type { SecretFlags } from './flags.js'

export interface DatabaseFlags extends SecretFlags {
  db?: string
  schema?: string
  table: string
  column: string
  /** False for --no-context. */
  context?: string[] | false
  bindRow?: boolean
  batchSize?: string
  rate?: string
  shard?: string
  indexColumn?: string
  indexLabel?: string
  indexNormalize?: string
  indexBytes?: string
  indexRebuild?: boolean
  json?: boolean
}

export function columnOptions({
  db = process.env.DATABASE_URL,
  schema,
  table,
  column,
}: DatabaseFlags): ColumnOptions {
  if (!db) throw invalidArgument('Give --db, or set DATABASE_URL.')
  return { db, schema, table, column }
}

function numberFrom(flag: string | undefined): number | undefined {
  return flag === undefined ? undefined : Number(flag)
}

export function walkOptions({ batchSize, rate, shard }: DatabaseFlags): WalkOptions {
  const [, index, count] = /^(\d+)\/(\d+)$/.exec(shard ?? '0/1')?.map(Number) ?? []
  if (index === undefined || count === undefined || index >= count) {
    throw invalidArgument('--shard takes i/n, with i from 0 to n - 1.')
  }
  return {
    batchSize: numberFrom(batchSize),
    rowsPerSecond: numberFrom(rate),
    shard: { index, count },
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
