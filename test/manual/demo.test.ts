import { cpSync } from 'node:fs'
import { expect, it } from 'vitest'
import { scripts } from '../../package.json'
import { applicationWith, ROOT } from '../support/application.js'
import { sh } from '../support/command.js'

const SLOW = { timeout: 180_000 }

it('shows the whole job in one screen, with no failed request', SLOW, async () => {
  const { code, stdout, stderr } = await sh('node examples/demo.js', { cwd: ROOT })
  expect(scripts.demo).toContain('node examples/demo.js')
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' })

  const lines = stdout.trimEnd().split('\n')
  expect(lines.length).toBeLessThanOrEqual(24)
  expect(lines.filter(({ length }) => length > 80)).toEqual([])

  const served = [...stdout.matchAll(/ (\d+) +0$/gm)].map(([, requests]) => Number(requests))
  expect(served).toHaveLength(7)
  for (const [i, requests] of served.entries()) expect(requests).toBeGreaterThan(served[i - 1] ?? 0)

  const [, signups] = /^\d+ logins and (\d+) sign-ups\. Failed requests: 0\.$/.exec(lines.at(-1))
  const rows = 2000 + Number(signups)
  expect(stdout).toContain(`${rows} of ${rows} rows are encrypted under "2027"`)
  expect(stdout).toMatch(/1 +user1@example\.com.*1 +EVSL/s)
})

it('counts an error and a wrong answer, and then fails', SLOW, async () => {
  const application = applicationWith({})
  cpSync(`${ROOT}examples`, application.path('examples'), { recursive: true })
  const server = 'examples/shop/server.js'
  const FAULTS = `
    const login = routes['/login']
    const faults = [() => Promise.reject('A fault'), () => login('nobody@example.com')]
    if (process.env.VERSION === 'encrypted') routes['/login'] = (email) => (faults.pop() ?? login)(email)`
  application.write(server, application.read(server, 'utf8') + FAULTS)

  const { code, stdout } = await sh('node examples/demo.js', { cwd: application.root })
  expect(stdout).toMatch(/Failed requests: 2\.\n$/)
  expect(code).toBe(1)
})
