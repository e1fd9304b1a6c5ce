// Lines on standard error while the work goes on.
import { wantsJson } from './failure.js'
import { CLEAR_LINE } from './progress-bar.js'
import { escapeControls } from './terminal.js'

export function notify(line: string): void {
  const text = wantsJson() ? JSON.stringify({ notice: line }) : line
  // The progress bar may be on this line.
  process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}${escapeControls(text)}\n`)
}
