// Asks questions on the terminal.
import { openSync, writeSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { Writable } from 'node:stream'
import { ReadStream } from 'node:tty'
import { invalidArgument } from '../errors.js'
import { interrupt } from './progress.js'
import { checkDecoded } from './terminal.js'

const [INPUT, OUTPUT] =
  process.platform === 'win32' ? ['\\\\.\\CONIN$', '\\\\.\\CONOUT$'] : ['/dev/tty', '/dev/tty']

/** The terminal itself, so that standard input can be a pipe. */
function openTerminal(): { input: ReadStream; output: number } | undefined {
  try {
    return { input: new ReadStream(openSync(INPUT, 'r+')), output: openSync(OUTPUT, 'w') }
  } catch {
    return undefined
  }
}

/** Whether the answer is the whole word "yes". Undefined if there is no terminal. */
async function askYes(question: string): Promise<boolean | undefined> {
  const terminal = openTerminal()
  if (terminal === undefined) return undefined
  const { input, output } = terminal
  const lines = createInterface({ input })
  try {
    writeSync(output, `${question}\nType "yes" to go on: `)
    const { value } = await lines[Symbol.asyncIterator]().next()
    if (value === undefined) writeSync(output, '\n')
    return value?.trim().toLowerCase() === 'yes'
  } finally {
    lines.close()
    input.destroy()
  }
}

/** Throws unless the answer is "yes". `withoutTerminal` is the message where nobody can be asked. */
export async function confirm(question: string, withoutTerminal: string): Promise<void> {
  const isAgreed = await askYes(question)
  if (isAgreed === undefined) throw invalidArgument(withoutTerminal)
  if (!isAgreed) throw invalidArgument('The answer was not "yes". Nothing was written.')
}

/** Undefined if there is no terminal. */
export async function askHidden(label: string, isTwice: boolean): Promise<string | undefined> {
  const terminal = openTerminal()
  if (terminal === undefined) return undefined
  const { input, output } = terminal
  // readline does the line editing, and echoes into nothing.
  const silence = new Writable({ write: (_piece, _encoding, done) => done() })
  const editor = createInterface({ input, output: silence, terminal: true, historySize: 0 })
  editor.on('SIGINT', () => {
    editor.close()
    writeSync(output, '\n')
    interrupt('SIGINT')
  })
  const lines = editor[Symbol.asyncIterator]()

  async function ask(question: string): Promise<string> {
    writeSync(output, `${question}: `)
    const { value } = await lines.next()
    writeSync(output, '\n')
    if (!value) throw invalidArgument('Nothing was entered.')
    checkDecoded(value, 'The entry')
    // A terminal without line editing passes its erase key on.
    if (/\p{Cc}/u.test(value))
      throw invalidArgument('The entry has a control character. Type it again.')
    return value
  }

  try {
    const answer = await ask(label)
    if (isTwice && answer !== (await ask(`${label} again`))) {
      throw invalidArgument('The two entries differ. Nothing was written.')
    }
    return answer
  } finally {
    editor.close()
    input.destroy()
  }
}

export function noTerminal(): never {
  throw invalidArgument('--prompt needs a terminal. Give the secret in a file or a variable.')
}
