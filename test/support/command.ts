// Runs the built command as a child process.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'

export const BIN = fileURLToPath(new URL('../../dist/cli.cjs', import.meta.url))

const environment = (env) => ({
  PATH: process.env.PATH,
  TERM: 'xterm',
  NODE: process.execPath,
  BIN,
  ...env,
})
const inShell = (script) => [
  'bash',
  '--norc',
  '-c',
  `everseal() { "$NODE" "$BIN" "$@"; }; ${script}`,
]

/** In a session of its own, so that it has no terminal to ask on. */
export function start(script, { cwd, env } = {}) {
  const [command, ...args] = inShell(script)
  const child = spawn(command, args, { cwd, env: environment(env), detached: true })
  child.stdin.on('error', () => {})
  const done = Promise.all([
    child.stdout.toArray(),
    child.stderr.toArray(),
    once(child, 'close'),
  ]).then(([stdout, stderr, [code, signal]]) => {
    const bytes = Buffer.concat(stdout)
    return {
      code,
      signal,
      bytes,
      stdout: bytes.toString(),
      stderr: Buffer.concat(stderr).toString(),
    }
  })
  return { child, done }
}

export function sh(script, { input, ...options } = {}) {
  const { child, done } = start(script, options)
  child.stdin.end(input)
  return done
}

const PTY =
  'import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])) % 256)'

/** On a real pseudo-terminal. Each `[prompt, keys]` is typed once its prompt shows. `keys` may be a function. */
export async function onTerminal(script, { cwd, env, dialogue = [] } = {}) {
  const child = spawn('python3', ['-c', PTY, ...inShell(script)], {
    cwd,
    env: { ...process.env, ...environment(env) },
  })
  const steps = [...dialogue]
  let screen = ''
  child.stdout.setEncoding('utf8').on('data', async (text) => {
    screen += text
    if (steps.length === 0 || !screen.endsWith(steps[0][0])) return
    const [, keys] = steps.shift()
    child.stdin.write(typeof keys === 'function' ? await keys() : keys)
  })
  const [code] = await once(child, 'close')
  return { code, screen }
}
