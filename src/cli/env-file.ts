// Fills what the environment lacks from the .env file of the current folder.
import { readFile } from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { invalidArgument } from '../errors.js'
import { type Doubt, parseEnvFile } from './env-syntax.js'
import { notify } from './notices.js'
import { decodeAsciiOf } from './saved-text.js'

async function readEnvFile(): Promise<string | undefined> {
  try {
    const text = decodeAsciiOf(await readFile('.env'))
    if (text === undefined) notify('.env is not UTF-8 or UTF-16 text, and was not read.')
    return text
  } catch (error) {
    // A Python environment is often a folder of this name.
    const { code = '' } = error as NodeJS.ErrnoException
    if (!['ENOENT', 'EISDIR'].includes(code)) notify(`.env could not be read (${code}).`)
    return undefined
  }
}

/** The file serves other programs too, so a doubt counts only if we or the config ask for that variable. */
function refuseWhenRead(doubts: ReadonlyMap<string | symbol, Doubt>): void {
  process.env = new Proxy(process.env, {
    get(variables, name) {
      const doubt = doubts.get(name)
      if (doubt === undefined || name in variables) return Reflect.get(variables, name)
      throw invalidArgument(`${String(name)}, on line ${doubt.line} of .env, ${doubt.problem}`)
    },
    set: (variables, name, value) => Reflect.set(variables, name, value),
  })
  syncBuiltinESMExports()
}

/** With `isPasswordKept`, keys in the file do not take over from a password in the environment. */
export async function loadEnvFile(isPasswordKept: boolean): Promise<void> {
  const values = parseEnvFile((await readEnvFile()) ?? '', process.env)
  if (isPasswordKept && process.env.EVERSEAL_PASSWORD && values.delete('EVERSEAL_KEYS'))
    notify(
      'EVERSEAL_PASSWORD is set, so the keys in .env are not used. Add --key-file .env for them.',
    )
  const doubts = new Map<string, Doubt>()
  for (const [name, value] of values) {
    if (typeof value === 'string') process.env[name] = value
    else doubts.set(name, value)
  }
  if (doubts.size > 0) refuseWhenRead(doubts)
}
