// Secrets from files and the environment. Messages name the flag and not its value, which may be a
// secret that was passed by mistake.
import { createReadStream } from 'node:fs'
import { type EversealError, invalidArgument } from '../errors.js'
import { isKeyText, isPem, parseKeyText, splitKeyTexts, unquote } from '../keyring/key-text.js'
import { concat } from '../platform/bytes.js'
import { failedTo } from './failure.js'
import { decodeSavedText, splitLines } from './input.js'
import { checkDecoded } from './terminal.js'

const MAX_FILE_LENGTH = 2 ** 20
const ASSIGNMENT = /^(?:export\s+|set\s+|\$env:)?([A-Za-z_]\w*)\s*=\s*(.*)$/

export function readVariable(name: string, flag: string): string {
  const value = process.env[name]
  const subject = /^[A-Z][A-Z\d_]*$/.test(name)
    ? `The variable ${name}, named by ${flag},`
    : `The variable named by ${flag}`
  if (!value)
    throw invalidArgument(`${subject} is empty or not set. Give the name of an exported variable.`)
  checkDecoded(value, subject)
  return value
}

export async function readSecretBytes(path: string, flag: string): Promise<Uint8Array> {
  const pieces = await createReadStream(path, { end: MAX_FILE_LENGTH })
    .toArray()
    .catch(failedTo(`read the file given to ${flag}`))
  const bytes = concat(...pieces)
  if (bytes.length > MAX_FILE_LENGTH)
    throw invalidArgument(`The file given to ${flag} is over 1 MiB. Is it the right one?`)
  return bytes
}

/** Says what is wrong with a secret's file. */
export type FileRefusal = EversealError & { readonly problem: string }

function refuseFile(flag: string, fault: string, advice: string): FileRefusal {
  const problem = `The file given to ${flag} ${fault}`
  return Object.assign(invalidArgument(`${problem}. ${advice}`.trimEnd()), { problem })
}

export function notText(flag: string, advice = ''): FileRefusal {
  return refuseFile(flag, 'is not UTF-8 or UTF-16 text', `Save it as UTF-8. ${advice}`)
}

export async function readSecretFile(
  path: string,
  flag: string,
  decode = decodeSavedText,
): Promise<string> {
  const text = decode(await readSecretBytes(path, flag))
  if (text === undefined) throw notText(flag)
  return text
}

/** A PEM key is read with its line breaks spelt out too. */
function onOneLine(text: string): string {
  return text.replace(/-----BEGIN.*?-----END/gs, (block) =>
    splitLines(block)
      .map((line) => line.trim())
      .join('\\n'),
  )
}

/** Key texts and PEM, one or more a line, with # comments. In an .env file only EVERSEAL_KEYS counts. */
export function parseKeyList(text: string, source: string): string[] {
  const lines = splitLines(onOneLine(text)).map((line) => line.replace(/(^|\s)#.*/, '').trim())
  const settings = lines.filter((line) => ASSIGNMENT.exec(line)?.[1] === 'EVERSEAL_KEYS')
  if (settings.length > 1)
    throw invalidArgument(`EVERSEAL_KEYS is set twice in ${source}. List the keys in one.`)
  const isEnvFile = settings.length === 1
  const keys: string[] = []
  let isOurs = !isEnvFile
  for (const [index, line] of lines.entries()) {
    const assignment = isEnvFile ? ASSIGNMENT.exec(line) : null
    if (assignment) isOurs = assignment[1] === 'EVERSEAL_KEYS'
    if (!isOurs) continue
    const place = lines.length > 1 ? `Line ${index + 1} of ${source}` : `A part of ${source}`
    for (const key of splitKeyTexts(assignment?.[2] ?? line)) {
      if (key.includes('\ufffd'))
        throw invalidArgument(`${place} is not a key, and is not UTF-8. Keys are plain ASCII.`)
      if (!isKeyText(key) && !isPem(key))
        throw invalidArgument(
          `${place} is not a key. The file takes keys as plain text, and comments after #. For a raw key in hex or base64, use --config with { key, encoding }.`,
        )
      if (!isPem(key)) parseKeyText(key, place)
      keys.push(key)
    }
  }
  if (keys.length === 0)
    throw invalidArgument(`There is no key in ${source}. Make one with "everseal keygen".`)
  return keys
}

/** Where it is unclear which characters belong to the secret, guessing could lock the data away. */
export function parseSecretLine(
  text: string,
  flag: string,
  advice = 'Leave only the secret in it, or if that is the secret, pass it in an environment variable.',
): string {
  const lines = splitLines(text).filter((line) => line.trim() !== '')
  const [line = ''] = lines
  let problem: string | undefined
  if (lines.length === 0) problem = 'is empty'
  else if (lines.length > 1) problem = 'has more than one line'
  else if (line !== line.trim()) problem = 'has white space before or after the secret'
  else if (line !== unquote(line) || /^[“‘].*[”’]$/.test(line))
    problem = 'has quotes around the secret'
  else if (/^(export )?[A-Z_]*(EVERSEAL|PASSWORD|SECRET|KEY)[A-Z_]*=./.test(line))
    problem = 'sets a variable'
  if (problem === undefined) return line
  throw refuseFile(flag, problem, advice)
}
