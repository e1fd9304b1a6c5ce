import { spawn } from 'node:child_process'
import { expect, it, onTestFinished } from 'vitest'
import {
  expectSameAsNode,
  INPUT,
  NATIVE_ARGON2,
  nodeBackEnds,
  WEB_BACK_ENDS,
  webLacks,
} from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { ENV, hasApps, packedApplication } from './packed.js'
import { expectRewritten, KEY, STORED } from './row.js'

const NEXT = 'node_modules/next/dist/bin/next'
const ROUTES = [
  ['node', nodeBackEnds(NATIVE_ARGON2)],
  ['edge', WEB_BACK_ENDS, webLacks],
]

function start(cwd) {
  const args = [NEXT, 'start', 'next', '--hostname', '127.0.0.1', '--port', '0']
  const server = spawn(process.execPath, args, { cwd, env: { ...ENV, EVERSEAL_KEYS: KEY } })
  onTestFinished(() => void server.kill('SIGKILL'))
  return new Promise((resolve, reject) => {
    let said = ''
    const listen = (text) => {
      said += text
      if (said.includes('Ready')) resolve(said.match(/http:\/\/127\.0\.0\.1:\d+/)?.[0])
    }
    server.stdout.on('data', listen)
    server.stderr.on('data', listen)
    server.on('exit', () => reject(new Error(said)))
  })
}

// With Turbopack, the default. Given --webpack, Next.js 16.5 fails to build even an empty edge route.
it.runIf(hasApps)(
  'Next.js builds with no key, then serves node and edge routes',
  { timeout: 600_000 },
  async () => {
    const application = packedApplication(['next', 'react', 'react-dom', 'drizzle-orm'])
    const { stdout, stderr } = await application.node(NEXT, 'build', 'next')
    expect(stdout + stderr).not.toMatch(/Critical dependency|node_modules\/everseal|warnings/)

    const origin = await start(application.root)
    expect(await (await fetch(origin)).text()).toContain('users.email')
    const body = JSON.stringify({ stored: STORED, input: INPUT, keyset: KEYSET })
    for (const [route, backEnds, lacks] of ROUTES) {
      const response = await fetch(`${origin}/${route}`, { method: 'POST', body })
      const { row, exercised, rotated, isEdge } = await response.json()
      expect(isEdge).toBe(route === 'edge')
      expectRewritten(row)
      await expectRotated(rotated)
      await expectSameAsNode(exercised, backEnds, lacks)
    }
    expect(await (await fetch(`${origin}/node`, { method: 'PUT' })).json()).toBe('INVALID_ARGUMENT')
  },
)
