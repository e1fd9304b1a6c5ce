// The flags and help of plan, scan and migrate. This file is loaded for --help, so it imports little.
import { type Command, Option } from 'commander'
import {
  addConfigFlag,
  addLegacyFlags,
  addSecretFlags,
  collect,
  collectPairs,
  examples,
  onlyWith,
  refuseWith,
} from '../flags.js'

const DECLARATION = `
The columns come from everseal.config.ts (or .mts, .js, .mjs or .cjs) in this
folder. Variables that are not set are taken from .env.

  import { createKeyring } from 'everseal'
  import { defineColumns } from 'everseal/db'

  const keyring = createKeyring({ keys: process.env.EVERSEAL_KEYS })
  export default defineColumns(keyring, { users: { ssn: { bindRow: true } } })
`

const INDEX = ['--index-column', '--index-label', '--index-normalize', '--index-bytes']
const FOR_ENCRYPTING = [
  ...INDEX,
  ...['--index-rebuild', '--suite'],
  ...['--allow-older-key', '--allow-determinism-change'],
]
const NOT_FOR_UNDO = [
  '--confirm-plaintext',
  ...FOR_ENCRYPTING,
  ...['--context', '--no-context', '--bind-row'],
  ...['--from-context', '--from-no-context', '--from-bind-row'],
  ...['--journal', '--batch-size', '--rate', '--shard', '--where'],
  ...['--keep-going', '--to-plaintext', '--roll-back', '--allow-side-effects'],
]

export function addDatabaseFlags(command: Command): Command {
  return command
    .option(
      '--db <url>',
      'postgres://…, mysql://…, mongodb://…, sqlite:PATH or file:PATH (default: DATABASE_URL)',
    )
    .option('--schema <name>', "default: the connection's own")
}

export function addProjectFlags(command: Command): Command {
  return addConfigFlag(command, 'use this module, not everseal.config.*').option(
    '--json',
    'print JSON',
  )
}

/** The declared form and the examples come before the many flags. */
function addCommand(program: Command, name: string, summary: string, ...lines: string[]): Command {
  const command = program
    .command(name)
    .summary(summary)
    .description(`${summary}\n${DECLARATION}${examples(...lines)}`)
  return addProjectFlags(addDatabaseFlags(command))
}

export function addPace(command: Command): Command {
  return command
    .optionsGroup('Rows:')
    .option('--batch-size <rows>', 'the most rows in a batch (default: 1000)')
    .option('--rate <rows>', 'the most rows a second')
}

function addRows(command: Command): Command {
  return addPace(command)
    .option('--shard <i/n>', 'take one of n shares of the rows, counting from 0')
    .option(
      '--where <column=value>',
      'take only rows with this value, or NULL; table.column takes only that table (repeatable)',
      collectPairs,
    )
}

export function addLockTimeout(command: Command): Command {
  return command.option(
    '--lock-timeout <seconds>',
    'how long to wait for a locked row (default: 10)',
  )
}

export function addTransactionTimeout(command: Command): Command {
  return command.option(
    '--transaction-timeout <seconds>',
    'how long a proof waits for an open transaction (default: 60; in a plain scan, 1)',
  )
}

export function addRowConsents(command: Command, heading: string): Command {
  return command
    .optionsGroup(heading)
    .option('--confirm-plaintext', 'take values for plain though they look like ciphertext')
    .option('--index-rebuild', 'replace tokens that these settings did not make')
    .option('--allow-side-effects', 'let cascades and generated columns overwrite other data')
}

function addConsents(command: Command, heading: string): Command {
  return addRowConsents(command, heading).option(
    '--allow-older-key',
    'move rows to a key whose id says that it is older',
  )
}

/** `addOwn` adds the command's own flags for this form. */
function addSingleColumn(command: Command, addOwn: () => void = () => {}): void {
  const given = new Set<string>()
  command
    .optionsGroup('One column, without a declaration:')
    .option('--table <name>', 'its table; the flags from here on need this one')
  const first = command.options.length
  command
    .option('--column <name>')
    .option('--context <text>', "what the values are bound to: the field's label", collect)
    .option('--no-context', 'the values are bound to nothing')
    .option('--bind-row', "the row's primary key follows the context")
    .on('option:context', () => given.add('context'))
    .on('option:no-context', () => given.add('no-context'))
    .hook('preAction', () => {
      if (given.size > 1) command.error('give --context or --no-context, not both')
    })
  addOwn()
  command
    .optionsGroup("That column's blind index, with the application's settings:")
    .option('--index-column <name>', 'the column of its tokens')
    .option('--index-label <text>', 'default: the context')
    .option('--index-normalize <name>', 'trim, lowercase, unaccented, digits or numerals')
    .option('--index-bytes <count>', "the tokens' length (default: 32)")
  addLegacyFlags(addSecretFlags(command))
  const flags = command.options.slice(first).map(({ long }) => long as string)
  const advice = 'Without it, the declaration gives the columns, their settings and their secrets.'
  onlyWith(command, '--table', flags, advice)
  onlyWith(command, '--column', ['--table'], 'Leave out both to take all the declared columns.')
}

function addPlan(program: Command): void {
  const plan = addCommand(
    program,
    'plan',
    'say what must be altered before the columns can be encrypted',
    'everseal plan',
    'everseal plan --sql > prepare.sql',
  ).addOption(
    new Option('--sql', 'print only the statements to run, as SQL or for mongosh').conflicts(
      'json',
    ),
  )
  addConsents(addPace(plan), 'Consents that migrate will be given:').action(async (flags) =>
    (await import('./plan.js')).plan(flags),
  )
}

function addScan(program: Command): void {
  const scan = addCommand(
    program,
    'scan',
    "count the columns' rows by key, or prove that a key is no longer needed",
    'everseal scan',
    'everseal scan --check          # for CI and cron',
    'everseal scan --retire 2026    # may this key be destroyed?',
    'everseal scan --table users --column ssn --context users.ssn',
  )
    .option('--check', 'exit with 1 if any row is stale or unreadable')
    .option(
      '--retire <key-id>',
      'search the whole database, and exit with 0 only if nothing needs this key',
    )
  addSingleColumn(addTransactionTimeout(addRows(scan)))
  refuseWith(scan, '--retire', ['--table', '--where', '--shard'], 'A proof takes all the data.')
  scan.action(async (flags) => (await import('./scan.js')).scan(flags))
}

function addMigrate(program: Command): void {
  const migrate = addCommand(
    program,
    'migrate',
    'bring the columns to the current key and suite, while they are in use',
    'everseal migrate --dry-run',
    'everseal migrate --journal first.journal   # encrypt plaintext or old formats',
    'everseal migrate --undo first.journal',
    'everseal migrate                           # after a new key was put first',
    'everseal migrate --table users --column ssn --context users.ssn \\',
    '    --legacy cryptr --legacy-secret-env OLD --journal ssn.journal',
  )
    .option('--dry-run', 'report what would happen, and write nothing')
    .option('--journal <file>', 'save the old values here first, encrypted')
    .option('--undo <file>', "put a journal's old values back")
    .option('--roll-back', 'turn envelopes back into the form or column that is still written')
    .option('--to-plaintext', 'decrypt the columns for good; it asks first')
    .option('--yes', 'with --to-plaintext, do not ask')
  addLockTimeout(addRows(migrate)).option('--keep-going', 'go on even when nearly every row fails')
  addSingleColumn(addConsents(migrate, 'Consents:'), () =>
    migrate
      .option('--suite <suite>', "default: the key's own; 6 for a deterministic field")
      .option('--allow-determinism-change', 'change the column to suite 6, or from it')
      .optionsGroup("Changing that column's context:")
      .option('--from-context <text>', 'what the envelopes are bound to now', collect)
      .addOption(
        new Option('--from-no-context', 'they are bound to nothing now').conflicts('fromContext'),
      )
      .option('--from-bind-row', 'they are bound to their rows now'),
  )
  refuseWith(migrate, '--undo', NOT_FOR_UNDO, 'The journal says what to put back.')
  refuseWith(migrate, '--to-plaintext', FOR_ENCRYPTING, 'It is for encrypting.')
  refuseWith(
    migrate,
    '--roll-back',
    ['--table', '--to-plaintext', '--allow-older-key', '--confirm-plaintext'],
    'The declaration says what to write.',
  )
  onlyWith(migrate, '--to-plaintext', ['--yes'], 'Nothing else asks.')
  migrate.action(async (flags) =>
    (await import('./migrate.js'))[flags.undo === undefined ? 'migrate' : 'undo'](flags),
  )
}

export function addDatabaseCommands(program: Command): void {
  addPlan(program)
  addScan(program)
  addMigrate(program)
}
