import { describe, expect, it } from 'vitest'
import { expectSameAsNode, INPUT, WEB_BACK_ENDS, webLacks } from '../support/portability.js'
import { expectRotated, KEYSET } from './keyset.js'
import { LEGACY_INPUT, unread } from './legacy-vectors.js'
import { hasApps, packedApplication } from './packed.js'
import { startWorkerd } from './platforms.js'
import { expectRewritten, fields, KEY, USER } from './row.js'

async function startWorker(entry, compatibilityFlags = []) {
  const application = packedApplication(['drizzle-orm'], { 'key.json': JSON.stringify(KEY) })
  const worker = await startWorkerd(
    application.path(entry),
    { EVERSEAL_KEYS: KEY },
    compatibilityFlags,
  )

  async function post(route, body) {
    const response = await worker.dispatchFetch(`http://127.0.0.1/${route}`, {
      method: 'POST',
      body,
    })
    const text = await response.text()
    expect(response.status, text).toBe(200)
    return JSON.parse(text)
  }
  return { post, d1: await worker.getD1Database('DB') }
}

describe.runIf(hasApps)('in workerd', { timeout: 300_000 }, () => {
  it('the same envelopes are read and written', async () => {
    const { post } = await startWorker('worker.js')
    await expectSameAsNode(await post('exercise', JSON.stringify(INPUT)), WEB_BACK_ENDS, webLacks)
  })

  it('a keyset is opened and rotated', async () => {
    const { post } = await startWorker('worker.js')
    await expectRotated(await post('rotate', JSON.stringify(KEYSET)))
  })

  it.each([
    ['fields', 'text'],
    ['fields', 'function'],
    ['drizzle', 'text'],
    ['drizzle', 'function'],
  ])('D1 works through %s, with keys as %s in global scope', async (route, keys) => {
    const { post, d1 } = await startWorker('worker.js')
    await d1.exec(
      'CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT, email_index TEXT, ssn BLOB, profile BLOB)',
    )
    expect(await post(route, JSON.stringify({ keys, user: USER }))).toMatchObject(USER)

    const row = await d1.prepare('SELECT *, typeof(profile) AS kind FROM users').first()
    expectRewritten(row)
    expect([row.kind, fields.profile.decryptSync(row.profile)]).toEqual(['blob', USER.profile])
  })

  it('with nodejs_compat, each legacy vector opens or is unsupported', async () => {
    const { post } = await startWorker('legacy-worker.js', ['nodejs_compat'])
    const failures = unread(await post('', LEGACY_INPUT))
    const lacking =
      /^This runtime has no (.*-(ccm|ocb|cfb[18]?)|des-ede3?-(ecb|ofb)|id-aes\d+-wrap)\./
    const isLacking = ({ got }) => got.code === 'UNSUPPORTED' && lacking.test(got.message)
    expect(failures.filter((failure) => !isLacking(failure))).toEqual([])
  })
})
