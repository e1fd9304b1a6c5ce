// The flags and help of keys and rotate. This file is loaded for --help, so it imports little.
import { format } from 'node:util'
import { type Command, Option } from 'commander'
import {
  addDatabaseFlags,
  addLockTimeout,
  addPace,
  addProjectFlags,
  addRowConsents,
  addTransactionTimeout,
} from '../database/flags.js'
import { addOutputFlags, collect, examples, refuseWith } from '../flags.js'
import { notify, wantsJson } from '../terminal.js'

const DEFINITION = `
The keyset comes from everseal.config.ts (or .mts, .js, .mjs or .cjs) in this
folder. Variables that are not set are taken from .env.

  import { defineColumns } from 'everseal/db'
  import { defineKeyset, keyWrapper, sqlStore } from 'everseal/keys'

  export const keyset = defineKeyset({
    store: sqlStore(() => process.env.DATABASE_URL),
    wrappers: [keyWrapper(() => process.env.MASTER_KEY)],
    maxStaleMs: 120_000,
  })
  export default defineColumns(keyset.keyring, { users: { ssn: {} } })
`

const TENANTS = `
The tenants come from everseal.config.ts (or .mts, .js, .mjs or .cjs) in this
folder. Variables that are not set are taken from .env.

  import { createTenants, keyWrapper, sqlStore } from 'everseal/keys'

  export const tenants = createTenants({
    store: sqlStore(() => process.env.DATABASE_URL),
    wrappers: [keyWrapper(() => process.env.MASTER_KEY)],
  })
`

const ID_HELP = "the new key's name (default: 4 random characters)"
const YES_HELP = 'do not ask'
const CONFIRM_NAMES = [
  '--confirm-names <names>',
  'the database and the keyset that the application uses, if the keyset is kept outside it',
] as const

/** Adds a command that only holds others, and gives the function that adds one of those. */
function addGroup(
  program: Command,
  group: string,
  summary: string,
  details: string,
): (name: string, description: string) => Command {
  const parent = program.command(group).summary(summary).description(`${summary}\n${details}`)
  return (name, description) => addProjectFlags(parent.command(name).description(description))
}

function addKeys(program: Command): void {
  const samples = examples(
    'everseal keys init --import   # with the keys in EVERSEAL_KEYS',
    'everseal keys list',
    'everseal keys export -o keyset.backup.json',
    'everseal keys destroy 2026    # some days after "everseal rotate"',
  )
  const add = addGroup(
    program,
    'keys',
    'make a keyset, and list and change its keys',
    DEFINITION + samples,
  )
  const manage = () => import('./manage.js')

  add('init', 'make the keyset; it never overwrites one')
    .option('--import', 'take the keys in EVERSEAL_KEYS and EVERSEAL_INDEX_KEYS, with their ids')
    .addOption(
      new Option('--fresh', 'start with a new key, though EVERSEAL_KEYS is set').conflicts(
        'import',
      ),
    )
    .action(async (flags) => (await manage()).init(flags))
  add('list', 'show the keys and the wrappers').action(async (flags) =>
    (await manage()).list(flags),
  )
  addOutputFlags(add('export', 'save the keyset, with its keys sealed')).action(async (flags) =>
    (await manage()).exportKeyset(flags),
  )
  add('restore <file>', 'put a saved keyset back, and keep every key of the stored one')
    .option('--force', 'add its keys even to a keyset that was made afresh')
    .action(async (file, flags) => (await manage()).restore(file, flags))
  add('add', 'stage a new key, which only reads')
    .option('--id <id>', ID_HELP)
    .option('--index', 'make a key for blind indexes, which never encrypts and is not rotated')
    .action(async (flags) => (await manage()).add(flags))
  add('promote <key-id>', 'make a key the one that writes')
    .option('--force', 'do not wait until every process has had time to get the key')
    .action(async (id, flags) => (await manage()).promote(id, flags))
  add('disable <key-id>', 'stop a key from reading, until it is enabled').action(
    async (id, flags) => (await manage()).disable(id, flags),
  )
  add('enable <key-id>', 'let a disabled key read again').action(async (id, flags) =>
    (await manage()).enable(id, flags),
  )

  const destroy = add('destroy <key-id>', 'prove that a disabled key is unused, and remove it')
    .option('--yes', YES_HELP)
    .option(...CONFIRM_NAMES)
    .option('--force', 'do not wait until every process has had time to stop writing with it')
    .option('--no-database', 'go without a proof, where the config declares no columns')
  addTransactionTimeout(addPace(addDatabaseFlags(destroy))).action(async (id, flags) =>
    (await import('./destroy.js')).destroy(id, flags),
  )
  const ofProof = [
    '--db',
    '--schema',
    '--batch-size',
    '--rate',
    '--transaction-timeout',
    '--confirm-names',
  ]
  refuseWith(destroy, '--no-database', ofProof, 'It is for the proof.')

  add('rewrap', "seal the keys again, and every tenant's, for exactly the config's wrappers")
    .option('--yes', 'do not ask before dropping a wrapper')
    .option('--force', 'do not wait until the new fingerprint is pinned')
    .option('--no-tenants', "leave the tenants' keysets as they are")
    .action(async (flags) => (await import('./rewrap.js')).rewrap(flags))
}

function addTenants(program: Command): void {
  const samples = examples(
    'everseal tenants create acme',
    'everseal tenants list',
    'everseal tenants shred acme',
  )
  const add = addGroup(
    program,
    'tenants',
    'list, create and shred the keysets of tenants',
    TENANTS + samples,
  )
  const load = () => import('./tenants.js')

  add('list', 'show every tenant, with its keys and wrappers').action(async (flags) =>
    (await load()).list(flags),
  )
  add('create <id>', "make a new tenant's keyset; it never overwrites one").action(
    async (id, flags) => (await load()).create(id, flags),
  )
  add('shred <id>', "destroy a tenant's keys, which makes its data unreadable for good")
    .option('--yes', YES_HELP)
    .action(async (id, flags) => (await load()).shred(id, flags))
}

function addRotate(program: Command): void {
  const summary = 'move the columns to a new key of the keyset, while they are in use'
  const rotate = program
    .command('rotate')
    .summary(summary)
    .description(
      `${summary}

It adds a key, waits, promotes it, waits, migrates, proves that the old keys are
unused, and disables them. Stop it at any point, and run it again to go on.
${DEFINITION}${examples('everseal rotate', 'everseal rotate --id 2027-01 --rate 500', 'everseal rotate --all-tenants')}`,
    )
  addProjectFlags(addDatabaseFlags(rotate))
    .option('--id <id>', ID_HELP)
    .option('--journal <file>', 'save the old values here first, encrypted')
    .option('--yes', "every process reads the keyset's own file, so do not ask")
    .option(...CONFIRM_NAMES)
    .option('--deployed <revision>', 'with refreshMs: false, every process has this revision')
    .optionsGroup("Tenants' keysets, in place of the config's own:")
    .option('--tenant <id>', 'rotate this tenant (repeatable)', collect)
    .option('--all-tenants', 'rotate every tenant, with the same waits and scans for all')
    .option('--confirm-empty', 'tenants that have no rows here have none in another database')
  refuseWith(rotate, '--all-tenants', ['--tenant'], 'Give one of the two.')
  for (const form of ['--tenant', '--all-tenants'])
    refuseWith(rotate, form, ['--deployed'], "Tenants' keysets always refresh.")
  addRowConsents(addTransactionTimeout(addLockTimeout(addPace(rotate))), 'Consents:').action(
    async (flags) => (await import('./rotate.js')).rotate(flags),
  )
}

/** A keyset in the config reports to `console.warn` by default, whichever command opens it. */
function warnInJson(): void {
  if (wantsJson()) console.warn = (...parts) => notify(format(...parts))
}

export function addKeysetCommands(program: Command): void {
  program.hook('preAction', warnInJson)
  addKeys(program)
  addTenants(program)
  addRotate(program)
}
