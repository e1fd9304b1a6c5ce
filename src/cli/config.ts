// Finds and runs the user's config module, and picks from its exports.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isRecord } from '../arguments.js'
import { declarationOf, isDeclared } from '../columns/declaration.js'
import { EversealError, invalidArgument, located } from '../errors.js'
import { isKeyring } from '../keyring/door.js'
import type { Keyring } from '../keyring/types.js'
import { defineKeyset, isKeyset, type Keyset, OWNER, UNOPENED } from '../keys/keyset.js'
import type { KeysetSource } from '../keys/source.js'
import { isTenants, type Tenants } from '../keys/tenants.js'
import { loadEnvFile } from './env-file.js'
import { adviseForConfig, describeForeignError } from './failure.js'
import { decodeUtf16 } from './input.js'
import { divertLogging } from './terminal.js'

type Exports = Readonly<Record<string, unknown>>

export interface Config {
  readonly path: string
  readonly exports: Exports
}

const USUAL_NAMES = ['ts', 'mts', 'js', 'mjs', 'cjs'].map((ending) => `everseal.config.${ending}`)

/** The one in the current folder, if there is one. */
function findConfig(): string | undefined {
  const found = USUAL_NAMES.filter((name) => existsSync(name))
  if (found.length <= 1) return found[0]
  throw invalidArgument(
    `This folder has ${found.join(' and ')}. Keep one, or choose with --config.`,
  )
}

async function importTypeScript(path: string): Promise<Exports> {
  const { createJiti } = await import('jiti')
  // The source may hold secrets, so no copy of it is kept on disk or logged.
  const discreet = { fsCache: false, esmEvalTempFile: false, debug: false }
  return createJiti(path, { ...discreet, tsconfigPaths: true }).import<Exports>(path)
}

function whyNotLoaded(path: string, error: unknown): string {
  if (!existsSync(path)) return 'There is no such file.'
  try {
    if (decodeUtf16(readFileSync(path)) !== undefined) return 'It is UTF-16. Save it as UTF-8.'
  } catch (cause) {
    return `It cannot be read (${(cause as NodeJS.ErrnoException).code}).`
  }
  return describeForeignError(error)
}

export async function loadConfig(path: string): Promise<Config> {
  divertLogging()
  adviseForConfig()
  const file = resolve(path)
  try {
    // Node's realpath stops following links if the last file that it looked at was a pipe, as
    // standard input may be. Under pnpm, the module's imports would then load wrongly.
    statSync(file)
    const isTypeScript = /\.[cm]?ts$/.test(file)
    const exports = await (isTypeScript ? importTypeScript(file) : import(pathToFileURL(file).href))
    return { path, exports }
  } catch (error) {
    throw notLoaded(path, error)
  }
}

function notLoaded(path: string, error: unknown): unknown {
  // What names no file may be a secret, given to the wrong flag.
  const failure = `${existsSync(path) ? path : 'The module given to --config'} did not load.`
  if (error instanceof EversealError) return located(failure, error)
  return invalidArgument(`${failure} ${whyNotLoaded(path, error)}`)
}

/** The keyset that a config failed to open, if that is why it did not load. */
export function unopenedBy(error: unknown): Keyset | undefined {
  return error instanceof EversealError ? Reflect.get(error, UNOPENED)?.() : undefined
}

/** The keyset that a keyring follows, if there is one. */
export function ownerOf(keyring: Keyring): Keyset | undefined {
  return Reflect.get(keyring, OWNER)?.()
}

export function keyringOfColumns(columns: object): Keyring {
  return declarationOf(columns).keyring
}

/** What fits among the export called `name` and the default one, in that order. Promises are awaited. */
async function exported<T>(
  { path, exports }: Config,
  name: string,
  fits: (value: unknown) => boolean,
): Promise<T[]> {
  try {
    // Imported by Node, CommonJS has its exports under "default". Through jiti, they are the module.
    const [named, main] = await Promise.all([exports[name], exports.default])
    const values = [named, main, await (main as Exports | undefined)?.[name], exports]
    return [...new Set(values.filter(fits))] as T[]
  } catch (error) {
    throw notLoaded(path, error)
  }
}

export async function findColumns(config: Config): Promise<object | undefined> {
  const declarations = await exported<object>(config, 'columns', isDeclared)
  if (new Set(declarations.map(declarationOf)).size <= 1) return declarations[0]
  throw invalidArgument(
    `${config.path} exports two declarations, as "default" and "columns". Make them one.`,
  )
}

export async function columnsOf(config: Config): Promise<object> {
  const columns = await findColumns(config)
  if (columns === undefined) {
    throw invalidArgument(
      `${config.path} must export the result of defineColumns(), as "default" or "columns".`,
    )
  }
  // Source in a legacy code page loads, with U+FFFD for its accents. Rows would be bound to those.
  if (JSON.stringify(columns).includes('\ufffd')) {
    throw invalidArgument(
      `A name, label or path in ${config.path} is not UTF-8. Save the file that declares it as UTF-8.`,
    )
  }
  await ownerOf(keyringOfColumns(columns))?.ready()
  return columns
}

async function findKeyring(config: Config): Promise<Keyring | undefined> {
  const [keyring] = await exported<Keyring>(config, 'keyring', isKeyring)
  if (keyring !== undefined) return keyring
  const columns = await findColumns(config)
  if (columns !== undefined) return keyringOfColumns(columns)
  return (await exported<Keyset>(config, 'keyset', isKeyset))[0]?.keyring
}

export async function keyringOf(config: Config): Promise<Keyring> {
  const keyring = await findKeyring(config)
  if (keyring === undefined) {
    throw invalidArgument(
      `${config.path} must export a keyring, as "default" or "keyring", a keyset, or the result of defineColumns().`,
    )
  }
  await ownerOf(keyring)?.ready()
  return keyring
}

export async function findTenants(config: Config): Promise<Tenants | undefined> {
  const columns = await findColumns(config)
  const declared = (columns && declarationOf(columns).tenants) as Tenants | undefined
  const [first, ...others] = [
    declared ?? [],
    await exported<Tenants>(config, 'tenants', isTenants),
  ].flat()
  if (others.every((other) => other.list === first?.list)) return first
  throw invalidArgument(
    `${config.path} has two results of createTenants(). Give defineColumns() the one that it exports.`,
  )
}

export async function keysetOf(config: Config): Promise<Keyset> {
  const keyset = await findKeyset(config)
  if (keyset !== undefined) return keyset
  throw invalidArgument(
    `${config.path} must export the result of defineKeyset(), as "keyset" or "default". "everseal keys --help" shows how.`,
  )
}

/** It may not be open yet. */
export async function findKeyset(config: Config): Promise<Keyset | undefined> {
  const keysets = await exported<Keyset>(config, 'keyset', isKeyset)
  if (new Set(keysets.map(({ keyring }) => keyring)).size > 1) {
    throw invalidArgument(
      `${config.path} exports two keysets, as "default" and "keyset". Export only one.`,
    )
  }
  if (keysets[0] !== undefined) return keysets[0]
  const isSource = (value: unknown): boolean =>
    isRecord(value) && value !== config.exports && 'store' in value && 'wrappers' in value
  const [source] = await exported<KeysetSource>(config, 'keyset', isSource)
  if (source !== undefined) return defineKeyset(source)
  const keyring = await findKeyring(config)
  return keyring && ownerOf(keyring)
}

/** The module that --config names, or else this folder's. It may read variables, so .env comes first. */
export async function loadProjectConfig(
  given: string | undefined,
  advice: string,
): Promise<Config> {
  const path = given ?? findConfig()
  if (path === undefined)
    throw invalidArgument(
      `This folder has no everseal.config.ts (or .mts, .js, .mjs or .cjs). ${advice}`,
    )
  await loadEnvFile(false)
  return loadConfig(path)
}
