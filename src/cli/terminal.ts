// Text on its way from and to a terminal. Standard output is kept for the command's result alone.
import { invalidArgument } from '../errors.js'

/** Node turns every byte that is not UTF-8 into U+FFFD, which would make different secrets equal. */
export function checkDecoded(text: string, subject: string): void {
  if (text.includes('\ufffd')) throw invalidArgument(`${subject} is not UTF-8. Use a UTF-8 locale.`)
}

/** Stored data must not be able to move the cursor or reorder a line. The result is valid in JSON. */
export function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`
  })
}

/** Columns are aligned on the left, but for those that `isRight` picks. */
export function formatTable(
  rows: readonly (readonly unknown[])[],
  isRight: (column: number) => boolean = () => false,
): string {
  const cells = rows.map((row) => row.map((cell) => escapeControls(String(cell))))
  const widthOf = (column: number): number =>
    Math.max(...cells.map((row) => row[column]?.length ?? 0))
  const widths = (cells[0] ?? []).map((_, column) => widthOf(column))
  const lines = cells.map((row) =>
    row
      .map((cell, i) => (isRight(i) ? cell.padStart(widths[i] ?? 0) : cell.padEnd(widths[i] ?? 0)))
      .join('  ')
      .trimEnd(),
  )
  return lines.join('\n')
}

export function formatJson(value: unknown): string {
  return escapeControls(JSON.stringify(value))
}

const { stdout, stderr } = process
const write = stdout.write.bind(stdout)

export function writeStdout(bytes: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) =>
    write(bytes, (error) => (error ? reject(error) : resolve())),
  )
}

/** From here on, whatever other code logs goes to standard error and not into the data. */
export function divertLogging(): void {
  stdout.write = stderr.write.bind(stderr)
}

export const CLEAR_LINE = '\r\x1b[K'

export function wantsJson(): boolean {
  return process.argv.includes('--json')
}

/** Prints a line on standard error while the work goes on. */
export function notify(line: string): void {
  const text = wantsJson() ? JSON.stringify({ notice: line }) : line
  // The progress bar may be on this line.
  process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}${escapeControls(text)}\n`)
}
