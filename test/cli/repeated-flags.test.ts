import { Command } from 'commander'
import { expect, it } from 'vitest'
import { refuseRepeats } from '../../src/cli/flags.js'
import { createProgram } from '../../src/cli/program.js'
import { sh } from '../support/command.js'

const REPEATABLE = [
  '--context',
  '--from-context',
  '--key-file',
  '--limit',
  '--metadata',
  '--where',
  '--tenant',
  '--part',
  '--known-row',
  '--legacy',
  '--legacy-secret-env',
  '--legacy-secret-file',
  '--legacy-option',
  '--legacy-option-env',
]

/** Reads the flags without running the command, and gives its complaint. */
function complaint(line, program = createProgram()) {
  const [name, ...flags] = line.split(' ')
  const command = program.commands.find((each) => each.name() === name)
  try {
    command.configureOutput({ writeErr() {} }).parseOptions(flags)
  } catch ({ message }) {
    return message
  }
}

it.each(createProgram().commands.map((command) => [command.name(), command.options]))(
  '%s takes a second value only for a repeatable flag',
  (name, options) => {
    for (const { long, required } of options) {
      const line = required ? `${name} ${long} a=1 ${long}=b=2` : `${name} ${long} ${long}`
      const isRefused = required && !REPEATABLE.includes(long)
      expect(complaint(line)?.split(' ')[0], line).toBe(isRefused ? long : undefined)
    }
  },
)

it('covers a new flag, even one with a parser of its own', () => {
  const program = new Command().exitOverride()
  program.command('new').option('--count <n>', '', Number)
  expect(complaint('new --count 1 --count 2', refuseRepeats(program))).toMatch(/^--count /)
})

it.each([
  ['keygen -o hunter2 --output=hunter2', '--output'],
  ['keygen -fohunter2 -o hunter2', '--output'],
  ['migrate --table t --column hunter2 --column b --no-context', '--column'],
  ['encrypt --metadata hunter2=1 --metadata hunter2=2', '--metadata'],
  ['decrypt --limit hunter2=1 --limit hunter2=2', '--limit'],
  ['decrypt --legacy-option a=hunter2 --legacy iron --legacy-option a=2', '--legacy-option'],
  [
    'decrypt --legacy iron --legacy-option a=hunter2 --legacy-option-env a=B',
    '--legacy-option-env',
  ],
  ['decrypt --legacy a --legacy b --legacy-option a.b=1 --legacy-option a=2', '--legacy-option'],
])('refuses "%s", naming the flag and no value', async (line, flag) => {
  const { code, stdout, stderr } = await sh(`everseal ${line}`)
  expect([code, stdout]).toEqual([2, ''])
  expect(stderr).toMatch(new RegExp(`^everseal: ${flag} .* \\[INVALID_ARGUMENT\\]\n$`))
  expect(stderr).not.toContain('hunter2')
})

it('lets each legacy format have its own settings', () => {
  const settings = '--legacy-secret-encoding hex --legacy-option a.b=1 --legacy-option a.bc=1'
  expect(complaint(`decrypt --legacy a ${settings} --legacy b ${settings}`)).toBeUndefined()
})
