// The commands and their help. Each is loaded only when it runs, so that --help starts fast.
import { Command, Option } from 'commander'
import { version } from '../../package.json'
import { errorLine } from './failure.js'
import {
  addDatabaseFlags,
  addIndexFlags,
  addLegacyFlags,
  addLegacySecretFlags,
  addOutputFlags,
  addSecretFlags,
  collect,
  collectPairs,
  examples,
} from './flags.js'
import { refuseRepeats } from './repeated-flags.js'
import { checkDecoded } from './terminal.js'

const EXIT_CODES = `
Exit codes:
  0  success
  1  the data is damaged, unrecognised or over a limit, or some rows failed
  2  a bad argument or secret
  3  the key or password is missing or wrong
  4  a file, the database or the system failed`

const CONTEXT_HELP = 'what the data is bound to; repeat it for several parts'
const JSON_HELP = 'print JSON'
const FILE_HELP = 'default: standard input'

const NOT_FOR_UNDO = [
  'context',
  'bindRow',
  'suite',
  'journal',
  'batchSize',
  'rate',
  'shard',
  'keepGoing',
  'confirmPlaintext',
  'fromContext',
  'fromNoContext',
  'fromBindRow',
  'indexColumn',
]

export function createProgram(): Command {
  const program = new Command('everseal')
    .description('Encrypt, decrypt and inspect everseal envelopes.')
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
  addSecretFlags(encrypt)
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
  addLegacyFlags(addSecretFlags(decrypt))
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

  const identify = program
    .command('identify')
    .description('find out which library wrote some values')
    .argument('[file]', `one value a line, or one blob; ${FILE_HELP}`)
  addLegacySecretFlags(identify)
    .option('--prompt', 'ask for the old secret on the terminal')
    .option('--json', JSON_HELP)
    .addHelpText(
      'after',
      examples(
        "psql -Atc 'SELECT ssn FROM users LIMIT 20' | everseal identify --legacy-secret-env OLD",
      ),
    )
    .action(async (file, flags) => (await import('./commands/identify.js')).identify(file, flags))

  const scan = program.command('scan').description("count a column's rows by key, suite and format")
  addLegacyFlags(addSecretFlags(addIndexFlags(addDatabaseFlags(scan))))
    .addHelpText(
      'after',
      examples('everseal scan --db sqlite:app.db --table users --column ssn --context users.ssn'),
    )
    .action(async (flags) => (await import('./commands/scan.js')).scan(flags))

  const migrate = addDatabaseFlags(
    program
      .command('migrate')
      .description('bring a column to the current key and suite, while it is in use'),
  )
    .option('--suite <suite>', "default: the key's own; 6 for a deterministic field")
    .option('--dry-run', 'report what would happen, and write nothing')
    .option('--journal <file>', 'save the old values here first, encrypted')
    .addOption(
      new Option('--undo <file>', "put a journal's old values back").conflicts(NOT_FOR_UNDO),
    )
    .option('--confirm-plaintext', 'encrypt even plain values that look like ciphertext')
    .option('--keep-going', 'go on even when nearly every row fails')
    .optionsGroup('Changing the context:')
    .option('--from-context <text>', 'what the envelopes are bound to now', collect)
    .addOption(
      new Option('--from-no-context', 'they are bound to nothing now').conflicts('fromContext'),
    )
    .option('--from-bind-row', 'they are bound to their rows now')
  addIndexFlags(migrate).option(
    '--index-rebuild',
    'replace tokens that these settings did not make',
  )
  addLegacyFlags(addSecretFlags(migrate))
    .addHelpText(
      'after',
      examples(
        'everseal migrate --table users --column ssn --context users.ssn --dry-run',
        'everseal migrate --table users --column ssn --context users.ssn \\',
        '    --legacy cryptr --legacy-secret-env OLD --legacy plaintext --journal ssn.journal',
        'everseal migrate --table users --column ssn --undo ssn.journal',
      ),
    )
    .action(async (flags) => (await import('./commands/migrate.js')).migrate(flags))

  return refuseRepeats(program)
}
