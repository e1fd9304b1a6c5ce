import { expect, it } from 'vitest'
import { decryptSync, encryptSync, generateKey } from '../../src/index.js'
import { onTerminal } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { bytesOf, CHEAP } from '../support/helpers.js'

const key = generateKey()
const env = { EVERSEAL_KEYS: key }

it('reminds a person to save a new key, and keeps that out of the key', async () => {
  const { root: cwd, read } = folderWith()
  const captured = await onTerminal('KEY=$(everseal keygen); echo "$KEY" > key', { cwd })
  expect(captured.screen).toMatch(/^Save this key .*\r\n$/)
  expect(read('key', 'utf8')).toMatch(/^evsk\.\S+\n$/)
  expect((await onTerminal('everseal keygen --pair -o private > public', { cwd })).screen).toMatch(
    /^Keep a copy of this private key /,
  )
  await onTerminal('everseal keygen 2> errors', { cwd })
  expect(read('errors', 'utf8')).toBe('')
})

it('asks twice for a hidden password, while the data comes from a pipe', async () => {
  const { root, read } = folderWith()
  const dialogue = [
    ['Password: ', 'sécreX\x7ft\r'],
    ['again: ', 'sécret\r'],
  ]
  const result = await onTerminal('printf data | everseal encrypt -o out && stty -a', {
    cwd: root,
    dialogue,
  })
  expect(result.screen).toMatch(/^Password: \r\nPassword again: \r\n.* echo /s)
  expect(decryptSync(read('out'), 'sécret')).toEqual(bytesOf('data'))
})

it('asks once to decrypt, and only where the envelope needs a password', async () => {
  const { root } = folderWith({
    a: encryptSync('hello', 'pw', { cost: CHEAP.scrypt }),
    b: encryptSync('x', key),
  })
  expect(
    await onTerminal('everseal decrypt < a', {
      cwd: root,
      env,
      dialogue: [['Password: ', 'pw\r']],
    }),
  ).toEqual({ code: 0, screen: 'Password: \r\nhello\r\n' })
  expect(await onTerminal('everseal decrypt b', { cwd: root })).toMatchObject({
    code: 3,
    screen: expect.not.stringContaining('Password:'),
  })
})

it.each([
  [
    [
      ['Password: ', 'one\r'],
      ['again: ', 'two\r'],
    ],
    'status 2',
  ],
  [[['Password: ', '\x04']], 'status 2'],
  [[['Password: ', 'on\x03']], 'status 130'],
])('writes nothing, and restores echo, when the prompt fails (%#)', async (dialogue, status) => {
  const { root, list } = folderWith()
  const { screen } = await onTerminal(
    'printf x | everseal encrypt --prompt -o out; echo status $?; stty -a',
    { cwd: root, env, dialogue },
  )
  expect(screen).toMatch(new RegExp(`${status}.* echo `, 's'))
  expect(list()).toEqual([])
})

it('writes no binary and no control characters to the terminal', async () => {
  const { root } = folderWith({
    binary: encryptSync(Uint8Array.of(255, 0), key),
    escape: encryptSync('\x1b[2J', key),
    overwrite: encryptSync('9\r1', key),
  })
  for (const script of [
    'echo x | everseal encrypt',
    'echo x | everseal encrypt -o /dev/tty',
    'everseal decrypt binary',
    'everseal decrypt escape',
    'everseal decrypt overwrite',
  ]) {
    expect(await onTerminal(script, { cwd: root, env })).toEqual({
      code: 2,
      screen: expect.stringMatching(/^everseal: The output is binary[ -~]+\r\n$/),
    })
  }
  expect((await onTerminal('echo x | everseal encrypt --text', { env })).screen).toMatch(
    /^EVSL[\w-]+\r\n$/,
  )
})

it('shows progress for long work, and clears it', async () => {
  const { root } = folderWith({ plain: new Uint8Array(8 * 2 ** 20) })
  // The reader holds the work up once it has begun.
  const script = 'everseal encrypt plain | (head -c 1 >/dev/null; sleep 1; cat >/dev/null)'
  const { screen } = await onTerminal(script, { cwd: root, env })
  expect(screen).toMatch(/\[#+-*\] \d+% {2}[\d.]+ MiB {2}[\d.]+ .iB\/s {2}\d+:\d\d left/)
  expect(screen.endsWith('\r\x1b[K')).toBe(true)
})
