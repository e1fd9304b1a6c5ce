import { spawn } from 'node:child_process'
import { expect, it, onTestFinished } from 'vitest'
import {
  expectSameAsNode,
  INPUT,
  NATIVE_ARGON2,
  nodeBackEnds,
  WEB_BACK_ENDS,
} from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { ENV, hasApps, packedApplication } from './packed.js'
import { expectRewritten, KEY, STORED } from './row.js'

const NEXT = 'node_modules/next/dist/bin/next'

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
    server.stderr.on('data', listen).pipe(process.stderr)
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
    async function ask(route, input?) {
      const body = JSON.stringify({ stored: STORED, keyset: KEYSET, input })
      const answer = await (await fetch(`${origin}/${route}`, { method: 'POST', body })).json()
      expect(answer.isEdge).toBe(route === 'edge')
      expectRewritten(answer.row)
      await expectRotated(answer.rotated)
      return answer
    }
    await expectSameAsNode((await ask('node', INPUT)).exercised, nodeBackEnds(NATIVE_ARGON2))
    // The vectors' password costs would take minutes in the edge sandbox. workerd reads them with this build.
    expect((await ask('edge')).backEnds).toEqual(WEB_BACK_ENDS)
    expect(await (await fetch(`${origin}/node`, { method: 'PUT' })).json()).toBe('INVALID_ARGUMENT')
  },
)
