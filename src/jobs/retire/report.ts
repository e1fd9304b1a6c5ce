// What a scan says of a key that is to be retired, and the sentences that it says it in.

import type { Caveat } from '../migration/caveats.js'
import type { NoProof } from '../migration/proof.js'

/** Something in the database that still needs the key. */
export interface KeyNeed {
  /**
   * `value` and `index` are a declared column and its blind index. `envelope` and `signature` were
   * found by searching the rest.
   */
  kind: 'value' | 'index' | 'envelope' | 'signature'
  /** The schema that it is in. */
  schema: string
  /** The table that it is in. */
  table: string
  /** The column that it is in. */
  column: string
  /** How many rows need the key. */
  rows: number
  /** What was found, in words for a person. */
  message: string
}

/** Something that keeps the scan from proving that the key is unused. */
export interface Unseen {
  /**
   * The reason, for a program to branch on. docs/retire.md explains each, and later versions may
   * add more.
   */
  code:
    | NoProof['code']
    | 'KEY_WRITES'
    | 'UNKNOWN_KEY'
    | 'NO_PERMISSION'
    | 'ROW_SECURITY'
    | 'FOREIGN_TABLE'
    | 'UNPOPULATED'
    | 'TEMPORARY_TABLE'
    | 'TABLE_CHANGED'
    | 'READ_FAILED'
  /** The schema that it concerns, if any. */
  schema?: string | undefined
  /** The table that it concerns, if any. */
  table?: string | undefined
  /** The reason, in words for a person. */
  message: string
}

/** Says whether anything in the database still needs a key. */
export interface RetireReport {
  /** The key, as the option `retire` named it. */
  keyId: string
  /**
   * Whether the scan saw everything, and nothing needed the key at that moment. It says nothing
   * about backups, other databases or later writes.
   */
  proved: boolean
  /** What still needs the key. It is empty if `proved` is true. */
  needs: KeyNeed[]
  /** What prevents a proof. It is empty if `proved` is true. */
  unseen: Unseen[]
}

export function keyWrites(name: string): Unseen {
  const message = `The key "${name}" is the one that writes. Put a new key first, and migrate.`
  return { code: 'KEY_WRITES', message }
}

export function unknownKey(name: string): Unseen {
  const message = `The keyring has no key "${name}", so its tokens cannot be checked. Check the spelling, or put the key back.`
  return { code: 'UNKNOWN_KEY', message }
}

const BY_KIND: Record<KeyNeed['kind'], readonly [what: string, remedy: string]> = {
  value: ['a value', 'Run migrate.'],
  index: ['an index token', 'Run migrate.'],
  envelope: [
    'an undeclared envelope',
    'Declare it and migrate, or replace or delete it. If it is part of a keyset, rewrap that instead.',
  ],
  signature: ['a signature', 'Sign it again, or delete it.'],
}

export function needOf(found: Omit<KeyNeed, 'message'>, isCertain = true): KeyNeed {
  const { kind, schema, table, column, rows } = found
  const [what, remedy] = BY_KIND[kind]
  const subject = `${rows} ${rows === 1 ? 'row' : 'rows'} of ${schema}.${table}.${column}`
  const needs = isCertain ? 'needs the key' : 'may need the key, and cannot be checked'
  const message = `${subject} ${rows === 1 ? 'holds' : 'hold'} ${what} that ${needs}. ${remedy}`
  return { kind, schema, table, column, rows, message }
}

export const RETIRE_CAVEATS: readonly Caveat[] = [
  {
    code: 'OUTSIDE_DATABASE',
    message:
      'Backups, migration journals, replicas, files, queues and other databases were not searched. Keep the key for as long as you may need to read any of them.',
  },
  {
    code: 'UNDECLARED_INDEXES',
    message:
      'The tokens of a blind index cannot be recognised. An index that is not declared may still need the key.',
  },
  {
    code: 'DISGUISED_ENVELOPES',
    message:
      'An envelope cannot be found if it was compressed or split over several cells, or encrypted again outside a declared column.',
  },
  {
    code: 'LATER_WRITES',
    message:
      'The scan shows one moment. Make sure that no process still has the key first in its keyring.',
  },
]
