// A flag that the form in use would pass over is refused. This file is loaded for --help.
import type { Command } from 'commander'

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
