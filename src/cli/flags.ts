// The flags that several commands share, and the refusal of any flag that would be passed over.
// This file is loaded for --help, so it imports little.
import { type Command, Option } from 'commander'

/** Names the setting that a value is for, or gives undefined where any number may be given. */
type SettingOf = (value: string) => string | undefined

const repeatables = new WeakMap<object, SettingOf>()

/** Makes a flag's parser out of a function that keeps every value. */
export function repeatable<T>(
  gather: (value: string, earlier: T) => T,
  settingOf: SettingOf = () => undefined,
): (value: string, earlier: T) => T {
  const parser: typeof gather = (value, earlier) => gather(value, earlier)
  repeatables.set(parser, settingOf)
  return parser
}

/** Values are left out of the message, since one may be a secret. */
function refuseRepeatsOf(command: Command, option: Option): void {
  const settingOf = option.parseArg && repeatables.get(option.parseArg)
  const flag = option.long ?? option.short
  const seen = new Set<string>()
  command.on(`option:${option.name()}`, (value: string) => {
    const setting = settingOf ? settingOf(value) : ''
    if (setting === undefined) return
    if (seen.has(setting)) {
      command.error(
        settingOf
          ? `${flag} is given twice for the same name. Give each name once.`
          : `${flag} is given more than once, but takes one value.`,
      )
    }
    seen.add(setting)
  })
}

/** Of two values for one setting, neither may win in silence. This covers a finished command, and those below it. */
export function refuseRepeats(command: Command): Command {
  for (const option of command.options) {
    if ((option.required || option.optional) && !option.variadic) refuseRepeatsOf(command, option)
  }
  for (const subcommand of command.commands) refuseRepeats(subcommand)
  return command
}

function isGiven(command: Command, flag: string): boolean {
  const option = command.options.find(({ long }) => long === flag)
  const value = option && command.getOptionValue(option.attributeName())
  // A flag and its `--no-` form share one value.
  return value !== undefined && (value === false) === option?.negate
}

export function onlyWith(command: Command, needed: string, flags: string[], advice: string): void {
  command.hook('preAction', () => {
    const stray = !isGiven(command, needed) && flags.find((flag) => isGiven(command, flag))
    if (stray) command.error(`${stray} needs ${needed}. ${advice}`)
  })
}

export function refuseWith(command: Command, form: string, flags: string[], reason: string): void {
  command.hook('preAction', () => {
    const stray = isGiven(command, form) && flags.find((flag) => isGiven(command, flag))
    if (stray) command.error(`${stray} does not go with ${form}. ${reason}`)
  })
}

/** `earlier` is false after the flag's `--no-` form. */
function append(value: string, earlier?: string[] | false): string[] {
  return [...(earlier || []), value]
}

function nameInPair(pair: string): string {
  return pair.replace(/=.*/s, '')
}

/** For a flag that may be repeated. Any other flag with a value is refused the second time. */
export const collect = repeatable(append)

/** For a NAME=VALUE flag that may be repeated, once for each name. */
export const collectPairs = repeatable(append, nameInPair)

/** One of the `--legacy…` flags. Their order matters, so they are gathered in one list. */
export interface LegacyFlag {
  readonly name:
    | 'legacy'
    | 'secret-env'
    | 'secret-file'
    | 'secret-encoding'
    | 'option'
    | 'option-env'
  readonly value: string
}

export interface SecretFlags {
  keyFile?: string[]
  prompt?: boolean
  passwordFile?: string
  passwordEnv?: string
  passphraseEnv?: string
  accept?: string
  config?: string
  limit?: string[]
  legacyFlags?: LegacyFlag[]
  allowUnauthenticated?: boolean
}

export interface OutputFlags {
  output?: string
  force?: boolean
}

export function addOutputFlags(command: Command): Command {
  return command
    .option('-o, --output <file>', 'write to this file, whole or not at all')
    .option('-f, --force', 'replace the output file if it exists')
}

/** The module makes the whole keyring, so these flags would have no effect. */
const NOT_WITH_CONFIG = [
  ...['keyFile', 'prompt', 'passwordFile', 'passwordEnv', 'passphraseEnv', 'accept', 'limit'],
  ...['legacy', 'legacySecretEnv', 'legacySecretFile', 'legacySecretEncoding'],
  ...['legacyOption', 'legacyOptionEnv', 'allowUnauthenticated'],
]

export function addConfigFlag(command: Command, help: string): Command {
  return command.addOption(new Option('--config <module>', help).conflicts(NOT_WITH_CONFIG))
}

export function addSecretFlags(command: Command): Command {
  return command
    .optionsGroup('Secrets (default: EVERSEAL_KEYS and EVERSEAL_PASSWORD, or else a prompt):')
    .option(
      '--key-file <file>',
      'read keys from a file; the first key writes (repeatable)',
      collect,
    )
    .option('--prompt', 'ask for a password on the terminal')
    .option('--password-file <file>', 'read a password from a file')
    .option('--password-env <name>', 'read a password from an environment variable')
    .option('--passphrase-env <name>', "read a PEM key's passphrase from a variable, not a prompt")
    .option('--accept <suites>', 'read and write only these, separated by commas')
    .option(
      '--limit <name=number>',
      'change a ceiling, such as maxMessageBytes (repeatable)',
      collectPairs,
    )
}

/** The flags of the latest --legacy. Those that come before any belong to the first. */
function latestGroup(flags: readonly LegacyFlag[]): readonly LegacyFlag[] {
  const starts = flags.flatMap(({ name }, index) => (name === 'legacy' ? [index] : []))
  return starts.length > 1 ? flags.slice(starts.at(-1)) : flags
}

/** Whether one would undo the other. An option overlaps those that are nested in it. */
function overlap(a: LegacyFlag, b: LegacyFlag): boolean {
  if (a.name === 'secret-encoding') return b.name === a.name
  if (!a.name.startsWith('option') || !b.name.startsWith('option')) return false
  const [first, second] = [`${nameInPair(a.value)}.`, `${nameInPair(b.value)}.`]
  return first.startsWith(second) || second.startsWith(first)
}

function addLegacyFlag(
  command: Command,
  name: LegacyFlag['name'],
  value: string,
  help: string,
): void {
  const flag = name === 'legacy' ? '--legacy' : `--legacy-${name}`
  const gather = repeatable((given: string) => {
    const earlier: LegacyFlag[] = command.getOptionValue('legacyFlags') ?? []
    const latest = { name, value: given }
    if (latestGroup(earlier).some((other) => overlap(latest, other)))
      command.error(`${flag} sets what an earlier flag has set. Set it once for each format.`)
    command.setOptionValue('legacyFlags', [...earlier, latest])
    return given
  })
  command.option(`${flag} <${value}>`, help, gather)
}

export function addLegacySecretFlags(command: Command): Command {
  addLegacyFlag(command, 'secret-env', 'name', 'read the old secret from an environment variable')
  addLegacyFlag(command, 'secret-file', 'file', 'read the old secret from a file')
  addLegacyFlag(
    command,
    'secret-encoding',
    'encoding',
    "hex, base64 or latin1 if the old secret was bytes, or raw for its file's exact bytes",
  )
  return command
}

export function addLegacyFlags(command: Command): Command {
  command.optionsGroup('Legacy formats (each flag applies to the --legacy before it):')
  addLegacyFlag(command, 'legacy', 'format', "also read another library's format (repeatable)")
  addLegacySecretFlags(command)
  addLegacyFlag(command, 'option', 'name=value', "set one of the format's options")
  addLegacyFlag(command, 'option-env', 'name=variable', 'set an option that is a secret')
  return command.option('--allow-unauthenticated', 'read legacy data that no tag protects')
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`
}
