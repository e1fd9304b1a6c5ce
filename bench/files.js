// The command on a large file, beside Debian's age and the age-encryption package.
import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { here, measure, scratchFolder, TIMED } from './command.js'
import { figure, median, printTable } from './measure.js'

const TURNS = 3
const cwd = scratchFolder()
const run = (script) => measure(script, { cwd, env: { PEER: here('age-package.js') } })

function takeTurns(scripts) {
  const samples = scripts.map(() => [])
  for (let turn = 0; turn < TURNS; turn++) {
    for (const [i, script] of scripts.entries()) {
      run('rm -f out; sync -f .')
      samples[i].push(run(`${TIMED} ${script}`))
    }
  }
  return samples.map((runs) => ({
    seconds: median(runs.map(({ seconds }) => seconds)),
    peak: Math.max(...runs.map(({ peak }) => peak)),
  }))
}

export function files() {
  writeFileSync(join(cwd, 'age.key'), execFileSync('age-keygen', { stdio: 'pipe' }))
  run(`head -c 512M /dev/urandom > plain
    node "$BIN" encrypt plain -o sealed; node "$BIN" decrypt sealed | cmp - plain
    age -e -i age.key -o aged plain; age -d -i age.key aged | cmp - plain`)
  const rows = []
  for (const [verb, ours, flag, theirs] of [
    ['encrypt', 'plain', '-e', 'plain'],
    ['decrypt', 'sealed', '-d', 'aged'],
  ]) {
    for (const out of ['/dev/null', 'out']) {
      const [own, age] = takeTurns([
        `node "$BIN" ${verb} ${ours} -o ${out}`,
        `age ${flag} -i age.key -o ${out} ${theirs}`,
      ])
      const isFile = out === 'out'
      // It is several times slower than either, which one turn shows.
      const peer = isFile ? '' : figure(run(`node "$PEER" ${verb} ${theirs} ${out}`).seconds)
      rows.push([
        `${verb} to ${isFile ? 'a file' : out}`,
        figure(own.seconds),
        figure(age.seconds),
        peer,
        figure(own.seconds / age.seconds),
        figure(own.peak),
      ])
    }
  }
  const head = ['', 'everseal, s', 'age, s', 'age-encryption, s', "× age's time", 'resident, MiB']
  printTable('A 512 MiB file', head, rows)
}
