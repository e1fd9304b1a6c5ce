// The world around the shop: visitors who never pause, and rolling deploys.
import { fork } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { isDeepStrictEqual } from 'node:util'

export const counts = { logins: 0, signups: 0, failed: 0 }

/** The servers that take requests, oldest first. */
const servers = []
let visiting
let isOpen = true

/** Gives the one user that a server answers with, or nothing for any other answer. */
async function ask(path, email) {
  const { port } = servers[randomInt(servers.length)]
  const request = { method: 'POST', body: JSON.stringify({ email }) }
  const found = await fetch(`http://127.0.0.1:${port}${path}`, request)
    .then((response) => response.json())
    .catch(() => [])
  return found.length === 1 ? found[0] : undefined
}

/** One visitor in ten signs up. The others log in, and must be recognised. */
async function visit(users) {
  if (randomInt(10) === 0) {
    const email = `visitor${++counts.signups}@example.com`
    const user = await ask('/signup', email)
    if (user?.email === email) users.push(user)
    else counts.failed++
  } else {
    counts.logins++
    const user = users[randomInt(users.length)]
    if (!isDeepStrictEqual(await ask('/login', user.email), user)) counts.failed++
  }
}

export async function sendVisitors(users) {
  while (isOpen) {
    visiting = visit(users)
    await visiting
  }
}

async function stopOldest() {
  const { child } = servers.shift()
  await visiting
  child.kill()
}

/** Starts a version, lets it serve beside the last one for a while, and then stops that one. */
export async function deploy(version) {
  const child = fork(new URL('server.js', import.meta.url), {
    env: { ...process.env, VERSION: version },
  })
  const [port] = await Promise.race([once(child, 'message'), once(child, 'exit').then(() => [])])
  if (!port) throw new Error(`The version "${version}" did not start.`)
  servers.push({ child, port })
  if (servers.length === 1) return
  await new Promise((resolve) => setTimeout(resolve, 300))
  await stopOldest()
}

export async function closeShop() {
  isOpen = false
  await stopOldest()
}
