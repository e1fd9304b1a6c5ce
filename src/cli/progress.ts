// Shows how far a long job has come, and lets it clean up when a signal stops it.
import { ENDING_SIGNALS } from '../stream/unfinished.js'
import { CLEAR_LINE, escapeControls } from './terminal.js'

let controller: AbortController | undefined

/** Lets listeners clean up, then dies of the signal itself, as a calling shell expects. */
export function interrupt(name: NodeJS.Signals): void {
  controller?.abort()
  process.removeAllListeners(name)
  process.kill(process.pid, name)
}

/** Aborts just before the process ends on Ctrl-C or the like. Its listeners must be synchronous. */
export function interruption(): AbortSignal {
  if (controller === undefined) {
    controller = new AbortController()
    for (const name of ENDING_SIGNALS) process.on(name, interrupt)
  }
  return controller.signal
}

const QUIET_MS = 500
const REDRAW_MS = 100
const BAR_WIDTH = 20

export function formatBytes(count: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10))
  const unit = ['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]
  return `${(count / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${unit}`
}

export function formatDuration(seconds: number): string {
  const whole = Math.ceil(seconds)
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60]
  const two = (part: number): string => String(part).padStart(2, '0')
  return `${hours > 0 ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`
}

type ReportProgress = (done: number, total: number | undefined, subject?: string) => void

function describe(
  done: number,
  total: number | undefined,
  seconds: number,
  format: (count: number) => string,
): string {
  const rate = done / seconds
  const speed = `${format(done)}  ${format(rate)}/s`
  if (!total || done === 0) return speed
  const share = Math.min(1, done / total)
  const bar = '#'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '-')
  const left = formatDuration(Math.max(0, total - done) / rate)
  return `[${bar}] ${Math.floor(share * 100)}%  ${speed}  ${left} left`
}

interface ProgressBar {
  readonly report: ReportProgress
  /** Takes the bar away. The next report is of new work. */
  clear(): void
}

/** It shows only on a terminal, and only once the work has lasted a while. */
export function progressBar(format: (count: number) => string): ProgressBar {
  const { stderr } = process
  if (!stderr.isTTY || process.env.TERM === 'dumb') return { report() {}, clear() {} }
  let started = performance.now()
  let drawn: number | undefined

  function clear(): void {
    if (drawn !== undefined) stderr.write(CLEAR_LINE)
    started = performance.now()
    drawn = undefined
  }

  const report: ReportProgress = (done, total, subject) => {
    const now = performance.now()
    if (now < (drawn === undefined ? started + QUIET_MS : drawn + REDRAW_MS)) return
    interruption().addEventListener('abort', clear)
    drawn = now
    const figures = describe(done, total, (now - started) / 1000, format)
    const line = subject === undefined ? figures : `${figures}  ${escapeControls(subject)}`
    stderr.write(CLEAR_LINE + line.slice(0, (stderr.columns || 80) - 1))
  }
  return { report, clear }
}
