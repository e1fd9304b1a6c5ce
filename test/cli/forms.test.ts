import { expect, it } from 'vitest'
import { createProgram } from '../../src/cli/program.js'
import { sh } from '../support/command.js'

const ONE = '--table t --column c'
const COMMON = '--db --schema --config --json'
const ROWS = '--batch-size --rate --shard --where'
const CONSENTS = '--confirm-plaintext --index-rebuild --allow-side-effects --allow-older-key'
const WRITING = '--dry-run --lock-timeout'
const SECRETS = `--key-file --prompt --password-file --password-env --passphrase-env --accept --limit
  --legacy --legacy-secret-env --legacy-secret-file --legacy-secret-encoding --legacy-option
  --legacy-option-env --allow-unauthenticated`

/** Checks the flags without running the command. */
async function isAccepted(line) {
  const program = createProgram()
  for (const command of program.commands)
    command.configureOutput({ outputError() {} }).action(() => {})
  return program.parseAsync(line.split(' '), { from: 'user' }).then(
    () => true,
    () => false,
  )
}

it.each([
  ['scan', `${COMMON} ${ROWS} --check --retire --transaction-timeout`],
  ['scan --retire k', `${COMMON} --batch-size --rate --check --transaction-timeout`],
  [
    `scan ${ONE} --config m`,
    `--db --schema --json ${ROWS} --check --context --no-context --bind-row
    --index-column --index-label --index-normalize --index-bytes --transaction-timeout`,
  ],
  [
    'migrate',
    `${COMMON} ${ROWS} ${CONSENTS} ${WRITING} --journal --undo --to-plaintext --roll-back --keep-going`,
  ],
  [
    'migrate --to-plaintext',
    `--confirm-plaintext ${COMMON} ${ROWS} ${WRITING} --journal --yes --keep-going --allow-side-effects`,
  ],
  ['migrate --undo j', `${COMMON} ${WRITING}`],
  [`migrate ${ONE} --undo j`, `${COMMON} ${WRITING} ${SECRETS}`],
  ['plan --sql', `--db --schema --config --batch-size --rate ${CONSENTS}`],
  ['decrypt --config m', '--output --force --context'],
])('"%s" takes just the flags that it honours', async (line, expected) => {
  const { options } = createProgram().commands.find((one) => one.name() === line.split(' ')[0])
  const accepted = []
  for (const { long, required } of options.filter(({ long }) => !line.split(' ').includes(long))) {
    if (await isAccepted(`${line} ${long}${required ? ' a=1' : ''}`)) accepted.push(long)
  }
  expect(accepted.sort()).toEqual(expected.split(/\s+/).sort())
})

it.each([
  ['migrate --bind-row', /^everseal: --bind-row needs --table\. .*declaration/],
  ['scan --table t', /--table needs --column/],
  [`migrate ${ONE} --undo j --no-context`, /--no-context does not go with --undo/],
  ['migrate --lock-timeout 0', /--lock-timeout takes/],
  ['migrate --lock-timeout 5s', /--lock-timeout takes/],
])('says why it refuses "%s"', async (line, message) => {
  expect(await sh(`everseal ${line}`)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(message),
  })
})

it.each(['plan', 'scan', 'migrate'])(
  'shows the declaration first in the help of %s',
  async (name) => {
    expect((await sh(`everseal ${name} --help`)).stdout).toMatch(
      /defineColumns.*Examples:.*Options:/s,
    )
  },
)
