// Times jobs in turns, so that a drift in the machine's speed touches them all alike.
import assert from 'node:assert/strict'
import { writeSync } from 'node:fs'

const ROUNDS = 11
const TURN_MS = 30
/** Long enough for V8 to optimise a job, and libsodium with it. */
const WARM_UP_MS = 150

async function timeTurn(job, count) {
  const start = performance.now()
  if (job.isAsync) for (let i = 0; i < count; i++) await job.run()
  else for (let i = 0; i < count; i++) job.run()
  return (performance.now() - start) / count
}

/** Warms a job up, and finds how many runs fill a turn. */
async function calibrate(job) {
  const start = performance.now()
  for (let count = 1; ; count *= 2) {
    const each = await timeTurn(job, count)
    if (performance.now() - start >= WARM_UP_MS) return Math.ceil(TURN_MS / each)
  }
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}

export function roundTripOf({ seal, open, isAsync }, value) {
  const run = isAsync ? async () => open(await seal(value)) : () => open(seal(value))
  return { run, isAsync, expected: value }
}

async function check({ run, expected, view = (result) => result }) {
  assert.deepEqual(view(await run()), expected)
}

/**
 * The median microseconds for one run of each `{ run, isAsync, expected, view? }`. Its result is
 * checked cold and again warm, when another back end may have taken over.
 */
export async function interleave(jobs) {
  const counts = []
  for (const job of jobs) await check(job)
  for (const job of jobs) counts.push(await calibrate(job))
  const samples = jobs.map(() => [])
  for (let round = 0; round < ROUNDS; round++) {
    for (const [i, job] of jobs.entries()) {
      // One job's garbage is not to be collected in the next one's time.
      globalThis.gc({ type: 'minor' })
      samples[i].push(1000 * (await timeTurn(job, counts[i])))
    }
  }
  for (const job of jobs) await check(job)
  return samples.map(median)
}

export async function seconds(work) {
  const start = performance.now()
  await work()
  return (performance.now() - start) / 1000
}

/** Three significant digits. */
export function figure(value) {
  return Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 6 })
}

/** Hands a table to run.js, which prints it when every run is in. */
export function printTable(title, head, rows) {
  writeSync(3, `${JSON.stringify({ title, head, rows })}\n`)
}
