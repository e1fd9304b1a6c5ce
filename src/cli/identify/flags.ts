// The flags and help of identify. This file is loaded for --help, so it imports little.
import { type Command, Option } from 'commander'
import { onlyWith } from '../database/forms.js'
import { addLegacySecretFlags, collectPairs, examples, type LegacyFlag } from '../flags.js'

export interface IdentifyFlags {
  legacyFlags?: LegacyFlag[]
  prompt?: boolean
  knownFile?: string
  knownPrompt?: boolean
  knownRow?: string[]
  db?: string
  schema?: string
  table?: string
  column?: string
  part?: string[]
  json?: boolean
}

export function addIdentify(program: Command): void {
  const identify = program
    .command('identify')
    .description('find out what wrote some values, or a column')
    .argument(
      '[file]',
      'one value a line, or one blob (default: standard input, or the database with --table)',
    )
    .option('--json', 'print JSON')
  addLegacySecretFlags(identify.optionsGroup('The old secrets (repeat the first two for several):'))
    .option('--prompt', 'ask for the old secret on the terminal')
    .optionsGroup('A column:')
    .option(
      '--db <url>',
      'postgres://…, mysql://…, sqlite:PATH or file:PATH (default: DATABASE_URL)',
    )
    .option('--schema <name>', "default: the connection's own")
    .option('--table <name>', 'its table; with a file, only the names are used')
    .option('--column <name>')
    .option('--part <part=column>', 'a column with the iv, salt or tag (repeatable)', collectPairs)
    .optionsGroup('A value that you know, to confirm a match:')
    .option('--known-file <file>', 'read it from a file')
    .addOption(new Option('--known-prompt', 'ask for it on the terminal').conflicts('knownFile'))
    .option('--known-row <column=value>', 'the row that holds it (repeatable)', collectPairs)
    .addHelpText(
      'after',
      examples(
        'everseal identify --table users --column ssn --legacy-secret-env OLD',
        'everseal identify --table users --column ssn --part iv=ssn_iv --prompt \\',
        '    --known-prompt --known-row id=42',
        'everseal identify values.txt --legacy-secret-file old.key',
      ),
    )
    .action(async (file, flags) => (await import('../commands/identify.js')).identify(file, flags))

  const ofDatabase = ['--db', '--schema', '--part', '--known-row']
  onlyWith(identify, '--table', ['--column', ...ofDatabase], 'Name the table and the column.')
  onlyWith(identify, '--column', ['--table'], 'Name the table and the column.')
}
