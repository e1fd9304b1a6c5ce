// The commands and their help. Each is loaded only when it runs, so that --help starts fast.
import { Command } from 'commander'
import { version } from '../../package.json'
import { addDatabaseCommands } from './database/commands.js'
import { errorLine } from './failure.js'
import {
  addConfigFlag,
  addLegacyFlags,
  addOutputFlags,
  addSecretFlags,
  collect,
  collectPairs,
  examples,
} from './flags.js'
import { addIdentify } from './identify/flags.js'
import { addKeysetCommands } from './keys/commands.js'
import { refuseRepeats } from './repeated-flags.js'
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
    .action(async (flags) => (await import('./commands/keygen.js')).keygen(flags))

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
    .action(async (file, flags) => (await import('./commands/encrypt.js')).encrypt(file, flags))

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
    .action(async (file, flags) => (await import('./commands/decrypt.js')).decrypt(file, flags))

  program
    .command('inspect')
    .description("show an envelope's header; this needs no key, and verifies nothing")
    .argument('[file]', `or the envelope itself; ${FILE_HELP}`)
    .option('--json', JSON_HELP)
    .addHelpText(
      'after',
      examples('everseal inspect shop.evsl', 'everseal inspect EVSLAQUE… --json'),
    )
    .action(async (file, flags) => (await import('./commands/inspect.js')).inspect(file, flags))

  program
    .command('suites')
    .description('list the suites')
    .option('--json', JSON_HELP)
    .addHelpText('after', examples('everseal suites --json'))
    .action(async (flags) => (await import('./commands/suites.js')).listSuites(flags))

  addIdentify(program)
  addDatabaseCommands(program)
  addKeysetCommands(program)

  return refuseRepeats(program)
}
