import { expect, it } from 'vitest'
import {
  expectSameAsNode,
  INPUT,
  NATIVE_ARGON2,
  nodeBackEnds,
  WEB_BACK_ENDS,
  webLacks,
} from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { hasApps, packedApplication } from './packed.js'
import { buildNext, startNext } from './platforms.js'
import { expectRewritten, KEY, STORED } from './row.js'

// With Turbopack, the default. Given --webpack, Next.js 16.5 fails to build even an empty edge route.
it.runIf(hasApps)(
  'Next.js builds with no key, then serves node and edge routes',
  { timeout: 600_000 },
  async () => {
    const application = packedApplication(['next', 'react', 'react-dom', 'drizzle-orm'])
    const { stdout, stderr } = await buildNext(application)
    expect(stdout + stderr).not.toMatch(/Critical dependency|node_modules\/everseal|warnings/)

    const origin = await startNext(application, { EVERSEAL_KEYS: KEY })
    expect(await (await fetch(origin)).text()).toContain('users.email')
    async function ask(route) {
      const body = JSON.stringify({ stored: STORED, keyset: KEYSET, input: INPUT })
      const answer = await (await fetch(`${origin}/${route}`, { method: 'POST', body })).json()
      expect(answer.isEdge).toBe(route === 'edge')
      expectRewritten(answer.row)
      await expectRotated(answer.rotated)
      return answer
    }
    await expectSameAsNode((await ask('node')).exercised, nodeBackEnds(NATIVE_ARGON2))
    await expectSameAsNode((await ask('edge')).exercised, WEB_BACK_ENDS, webLacks)
    expect(await (await fetch(`${origin}/node`, { method: 'PUT' })).json()).toBe('INVALID_ARGUMENT')
  },
)
