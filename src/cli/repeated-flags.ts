// Of two values for one setting, neither may win in silence. This file is loaded for --help.
import type { Command, Option } from 'commander'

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

/** Covers every flag that takes a value, in a finished command and those below it. */
export function refuseRepeats(command: Command): Command {
  for (const option of command.options) {
    if ((option.required || option.optional) && !option.variadic) refuseRepeatsOf(command, option)
  }
  for (const subcommand of command.commands) refuseRepeats(subcommand)
  return command
}
