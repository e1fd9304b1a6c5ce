// The commands and their help. Each is loaded only when it runs, so that --help starts fast.
import { Command, Option } from 'commander'
import { version } from '../../package.json'
import { addDatabaseCommands, addDatabaseFlags } from './database/flags.js'
import { errorLine } from './failure.js'
import {
  addConfigFlag,
  addLegacyFlags,
  addLegacySecretFlags,
  addOutputFlags,
  addSecretFlags,
  collect,
  collectPairs,
  examples,
  onlyWith,
  refuseRepeats,
} from './flags.js'
import { addKeysetCommands } from './keys/flags.js'
import { checkDecoded } from './terminal.js'

const EXIT_CODES = `
Exit codes:
  0  success
  1  the data is damaged, unrecognised or over a limit, some rows failed,
     scan --check or --retire says no, or rotate stopped before its end
  2  a bad argument or secret
  3  the key or password is missing or wrong
  4  a file, the database, a key service or the system failed`

const CONTEXT_HELP = 'what the data is bound to; repeat it for several parts'
const CONFIG_HELP = 'use the keyring that this module exports'
const JSON_HELP = 'print JSON'
const FILE_HELP = 'default: standard input'

function addIdentify(program: Command): void {
  const identify = program
    .command('identify')
    .description('find out what wrote some values, or a column')
    .argument(
      '[file]',
      'one value a line, or one blob (default: standard input, or the database with --table)',
    )
    .option('--json', JSON_HELP)
  addLegacySecretFlags(
    identify.optionsGroup('The old secrets (repeat the first two for several):'),
  ).option('--prompt', 'ask for the old secret on the terminal')
  addDatabaseFlags(identify.optionsGroup('A column:'))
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
    .action(async (file, flags) => (await import('./identify/identify.js')).identify(file, flags))

  const ofDatabase = ['--db', '--schema', '--part', '--known-row']
  onlyWith(identify, '--table', ['--column', ...ofDatabase], 'Name the table and the column.')
  onlyWith(identify, '--column', ['--table'], 'Name the table and the column.')
}

export function createProgram(): Command {
  const program = new Command('everseal')
    .description('Encrypt files and database columns, and change their keys.')
    .version(version)
    .exitOverride()
    .hook('preAction', () => checkDecoded(process.argv.join(), 'An argument'))
    .configureOutput({
      outputError: (text, write) =>
        write(
          errorLine(
            'INVALID_ARGUMENT',
            text
              .trim()
              .replace(/^error: /, '')
              .replace('\n(', ' ('),
          ),
        ),
    })
    .addHelpText(
      'after',
      `${examples(
        'everseal keygen -o everseal.key   # back it up before you use it',
        'export EVERSEAL_KEYS=$(cat everseal.key)',
        'everseal encrypt dump.sql -o dump.sql.evsl',
        'everseal decrypt dump.sql.evsl -o dump.sql',
        'everseal plan                     # for the columns in everseal.config.ts',
        'everseal migrate --journal first.journal',
      )}\n${EXIT_CODES}`,
    )

  addOutputFlags(program.command('keygen').description('make a new key'))
    .option('--pair', 'make a key pair: the public key, then the private key')
    .option('--id <id>', 'the name that its envelopes carry (default: 4 random characters)')
    .option('--json', JSON_HELP)
    .addHelpText(
      'after',
      examples(
        'everseal keygen -o everseal.key',
        'everseal keygen --id 2027-01 -o keys.txt',
        'everseal keygen --pair -o private.txt > public.txt',
      ),
    )
    .action(async (flags) => (await import('./keyless.js')).keygen(flags))

  const encrypt = addOutputFlags(
    program.command('encrypt').description('encrypt a file of any size'),
  )
    .argument('[file]', FILE_HELP)
    .option('--text', 'write one envelope in the text form, not a binary stream')
    .option('--utf8', 'store the input as text, so that decrypt() returns a string')
    .option('--suite <suite>', 'a number or name from "everseal suites"')
    .option('--context <text>', CONTEXT_HELP, collect)
    .option('--metadata <name=value>', 'a public, authenticated label (repeatable)', collectPairs)
  addConfigFlag(addSecretFlags(encrypt), CONFIG_HELP)
    .addHelpText(
      'after',
      examples(
        'pg_dump shop | everseal encrypt --context backup -o shop.evsl',
        'printf 078-05-1120 | everseal encrypt --text --utf8 --context users.ssn --context 42',
        'everseal encrypt --prompt notes.txt -o notes.evsl',
      ),
    )
    .action(async (file, flags) => (await import('./encrypt.js')).encrypt(file, flags))

  const decrypt = addOutputFlags(
    program.command('decrypt').description('decrypt a stream, an envelope or a legacy blob'),
  )
    .argument('[file]', FILE_HELP)
    .option('--context <text>', CONTEXT_HELP, collect)
  addLegacyFlags(addConfigFlag(addSecretFlags(decrypt), CONFIG_HELP))
    .addHelpText(
      'after',
      examples(
        'everseal decrypt --context backup shop.evsl -o shop.sql',
        'everseal decrypt old.txt --legacy cryptr --legacy-secret-env OLD_PASSWORD',
      ),
    )
    .action(async (file, flags) => (await import('./encrypt.js')).decrypt(file, flags))

  program
    .command('inspect')
    .description("show an envelope's header; this needs no key, and verifies nothing")
    .argument('[file]', `or the envelope itself; ${FILE_HELP}`)
    .option('--json', JSON_HELP)
    .addHelpText(
      'after',
      examples('everseal inspect shop.evsl', 'everseal inspect EVSLAQUE… --json'),
    )
    .action(async (file, flags) => (await import('./keyless.js')).inspect(file, flags))

  program
    .command('suites')
    .description('list the suites')
    .option('--json', JSON_HELP)
    .addHelpText('after', examples('everseal suites --json'))
    .action(async (flags) => (await import('./keyless.js')).listSuites(flags))

  addIdentify(program)
  addDatabaseCommands(program)
  addKeysetCommands(program)

  return refuseRepeats(program)
}
