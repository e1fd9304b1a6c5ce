// Lets the command clean up when a signal stops it.
import { ENDING_SIGNALS } from '../stream/unfinished.js'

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
