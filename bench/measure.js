// Times jobs in turns, so that a drift in the machine's speed touches them all alike.

const ROUNDS = 15
const TURN_MS = 60

async function timeTurn(job, count) {
  const start = performance.now()
  if (job.isAsync) for (let i = 0; i < count; i++) await job.run()
  else for (let i = 0; i < count; i++) job.run()
  return (performance.now() - start) / count
}

/** Warms a job up, and finds how many runs fill a turn. */
async function calibrate(job) {
  for (let count = 1; ; count *= 2) {
    const each = await timeTurn(job, count)
    if (each * count >= TURN_MS) return Math.ceil(TURN_MS / each)
  }
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}

/** The median microseconds for one run of each `{ run, isAsync }`. */
export async function interleave(jobs) {
  const counts = []
  for (const job of jobs) counts.push(await calibrate(job))
  const samples = jobs.map(() => [])
  for (let round = 0; round < ROUNDS; round++) {
    for (const [i, job] of jobs.entries()) {
      // One job's garbage is not to be collected in the next one's time.
      globalThis.gc({ type: 'minor' })
      samples[i].push(1000 * (await timeTurn(job, counts[i])))
    }
  }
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

export function printTable(title, head, rows) {
  const line = (cells) => `| ${cells.join(' | ')} |`
  const rule = head.map((_, i) => (i === 0 ? '---' : '---:'))
  console.log([`\n### ${title}\n`, line(head), line(rule), ...rows.map(line)].join('\n'))
}
