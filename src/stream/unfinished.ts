// Removes unfinished files when the process ends, and leaves it to the host whether it does end.
//
// A file without a name would need none of this, but Node cannot give such a file a name
// afterwards. Copying it to one is slow, and a kill during the copy leaves a file all the same.
import { rmSync } from 'node:fs'

/** The signals that ask a process to end, and do end it if nobody listens. */
export const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const

const unfinished = new Set<string>()

/** Holds until `forget` is called. The file need not exist yet. */
export function removeIfProcessEnds(path: string): void {
  if (unfinished.size === 0) watch('on')
  unfinished.add(path)
  standIn()
}

export function forget(path: string): void {
  unfinished.delete(path)
  if (unfinished.size === 0) watch('off')
  standIn()
}

function watch(toggle: 'on' | 'off'): void {
  const events: NodeJS.EventEmitter = process
  events[toggle]('exit', removeAll)
  // At once, since a host that removes its listener may raise the signal on its next line.
  events[toggle]('removeListener', standIn)
  events[toggle]('newListener', standInOnceAdded)
}

/**
 * Listens to a signal only in place of its default action, and never beside another listener:
 * those that end the process only when they are alone would wait for ours, and ours for them.
 */
function standIn(): void {
  // A container's first process has no default action, and lives on.
  const isNeeded = unfinished.size > 0 && process.pid !== 1
  for (const name of ENDING_SIGNALS) {
    const count = process.listenerCount(name)
    if (isNeeded && count === 0) process.on(name, removeAllAndDie)
    else if (!isNeeded || count > 1) process.off(name, removeAllAndDie)
  }
}

function standInOnceAdded(): void {
  queueMicrotask(standIn)
}

function removeAll(): void {
  for (const path of unfinished) {
    try {
      rmSync(path, { force: true })
    } catch {
      // Throwing would spare the other files, and change how the process ends.
    }
    forget(path)
  }
}

function removeAllAndDie(name: NodeJS.Signals): void {
  removeAll()
  process.kill(process.pid, name)
}
