// Sets up the real Vault of .ci/servers for one test.
import { randomUUID } from 'node:crypto'
import { serverUrl } from '../../support/servers.js'

export const VAULT = serverUrl('VAULT')

/** Calls the server with its root token. */
export function adminOf(url) {
  return async (path, body = {}, method = 'POST') => {
    const response = await fetch(`${url}/v1/${path}`, {
      method,
      headers: { 'X-Vault-Token': 'dummy-root' },
      body: JSON.stringify(body),
    })
    const text = await response.text()
    if (!response.ok) throw new Error(`${path}: ${text}`)
    return text && JSON.parse(text)
  }
}

/** A new engine with the key "app". The token may do only what the manual says to grant. */
export async function transitEngine(key = {}, url = VAULT) {
  const admin = adminOf(url)
  const name = randomUUID()
  const mount = `tests/${name}`
  await admin(`sys/mounts/${mount}`, { type: 'transit' })
  await admin(`${mount}/keys/app`, key)
  async function tokenFor(...operations) {
    const policy = operations.map((one) => `path "${mount}/${one}/*" { capabilities = ["update"] }`)
    const policies = [randomUUID()]
    await admin(`sys/policies/acl/${policies[0]}`, { policy: policy.join('\n') })
    return (await admin('auth/token/create', { policies, ttl: '1h' })).auth.client_token
  }
  const settings = { url, mount, key: 'app', token: await tokenFor('encrypt', 'decrypt') }
  return { admin, name, mount, settings, tokenFor }
}
