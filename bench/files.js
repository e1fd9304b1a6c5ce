// The command on large files, beside Debian's age and the age-encryption package.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ENV, here, measure, TIMED } from './command.js'
import { figure, median, printTable } from './measure.js'

function takeTurns(jobs, rounds, cwd) {
  const samples = jobs.map(() => [])
  for (let round = 0; round < rounds; round++) {
    for (const [i, script] of jobs.entries()) {
      execFileSync('bash', ['--norc', '-c', 'rm -f out; sync'], { cwd })
      samples[i].push(measure(script, { cwd, env: { PEER: here('age-package.js') } }))
    }
  }
  return samples.map((runs) => ({
    seconds: median(runs.map((run) => run.seconds)),
    peak: Math.max(...runs.map((run) => run.peak)),
  }))
}

export function files() {
  const cwd = mkdtempSync(join(tmpdir(), 'everseal-bench-'))
  try {
    writeFileSync(join(cwd, 'age.key'), execFileSync('age-keygen', { stdio: 'pipe' }))
    measure(
      'head -c 1G /dev/urandom > plain; node "$BIN" encrypt plain -o sealed; age -e -i age.key -o aged plain',
      { cwd },
    )
    const rows = []
    for (const [verb, ours, flag, theirs] of [
      ['encrypt', 'plain', '-e', 'plain'],
      ['decrypt', 'sealed', '-d', 'aged'],
    ]) {
      for (const [place, out] of [
        ['to a file', 'out'],
        ['to /dev/null', '/dev/null'],
      ]) {
        const [own, age, peer, copy] = takeTurns(
          [
            `${TIMED} node "$BIN" ${verb} ${ours} -o ${out}`,
            `${TIMED} age ${flag} -i age.key -o ${out} ${theirs}`,
            `${TIMED} node "$PEER" ${verb} ${theirs} ${out}`,
            `dd if=plain of=${out} bs=1M status=none ${out === 'out' ? 'conv=fsync' : ''}`,
          ],
          3,
          cwd,
        )
        const times = [own, age, peer, copy].map(({ seconds }) => seconds)
        rows.push([
          `${verb} ${place}`,
          ...[...times, own.seconds / age.seconds, peer.seconds / own.seconds, own.peak].map(
            figure,
          ),
        ])
      }
    }
    const head = [
      '',
      'everseal, s',
      'age, s',
      'age-encryption, s',
      'a bare copy, s',
      "× age's time",
      "× age-encryption's speed",
      'resident, MiB',
    ]
    printTable('A 1 GiB file', head, rows)
  } finally {
    rmSync(cwd, { recursive: true, force: true })
  }
}

export function pipes() {
  const rows = [1, 10].map((size) => {
    const { seconds, peak } = measure(
      `head -c ${size}G /dev/zero | ${TIMED} node "$BIN" encrypt | ${TIMED} node "$BIN" decrypt > /dev/null`,
    )
    return [`${size} GiB`, figure(seconds), figure(peak)]
  })
  printTable(
    'encrypt piped into decrypt',
    ['input', 's', 'resident MiB, the larger of the two'],
    rows,
  )
}

export function startUp() {
  const samples = [[here('empty.cjs')], [ENV.BIN, '--help']].map((args) => ({ args, times: [] }))
  for (let round = 0; round < 31; round++) {
    for (const { args, times } of samples) {
      const start = performance.now()
      execFileSync(process.execPath, args, { env: ENV })
      times.push(performance.now() - start)
    }
  }
  const [empty, help] = samples.map(({ times }) => median(times))
  printTable(
    'Start-up',
    ['everseal --help, ms', 'an empty script, ms', 'ratio'],
    [[help, empty, help / empty].map(figure)],
  )
}
