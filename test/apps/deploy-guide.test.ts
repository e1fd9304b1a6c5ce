import { mkdirSync, rmSync } from 'node:fs'
import { build } from 'esbuild'
import { expect, it, onTestFinished } from 'vitest'
import { keyWrapper, openKeyset, textStore } from '../../src/keys/index.js'
import { shellIn, stepsOf, take } from '../manual/follow.js'
import { GUIDES } from '../manual/pages.js'
import { DATABASES } from '../support/databases.js'
import { hasApps, packedApplication } from './packed.js'
import { buildNext, startNext, startWorkerd } from './platforms.js'

const [ENCRYPT, , ROTATE, , , DEPLOY] = GUIDES
const postgres = DATABASES.find(({ name }) => name === 'PostgreSQL')
const post = (body) => ({ method: 'POST', body })

const ROUTES = {
  nodejs: "export { POST } from '../../../route.js'",
  edge: `
    import { columns, openKeys } from '../../../columns.js'
    export async function POST(request) {
      await openKeys({ KEYSET: process.env.KEYSET, MASTER_KEY: process.env.EDGE_KEY })
      return new Response(await columns.users.ssn.encrypt(await request.text()))
    }`,
}

/** The first guide's project as that guide leaves it, with one user, and then this guide's steps. */
async function followGuide(shell, database) {
  await database.run('CREATE TABLE users (id integer PRIMARY KEY, email text, email_index text)')
  const steps = stepsOf(ENCRYPT, ROTATE, DEPLOY)
  const first = steps.findIndex(({ page }) => page === DEPLOY)
  for (const [file, code] of Object.entries(steps[first - 1].files)) shell.save(file, code)
  await shell.run('everseal keygen -o master.key; export MASTER_KEY=$(cat master.key)')
  await shell.run('everseal keys init')
  const code = `
    import { db } from './db.js'
    import { users } from './schema.js'
    await db.insert(users).values({ id: 7, email: 'ada@example.com' })
  `
  await take({ language: 'ts', code }, shell)
  const { MASTER_KEY } = shell.env
  for (const step of steps.slice(first))
    await take({ ...step, code: step.code.replace('.config.ts', '.config.js') }, shell)
  return {
    DATABASE_URL: database.url,
    MASTER_KEY,
    EDGE_KEY: shell.env.MASTER_KEY,
    KEYSET: shell.env.KEYSET,
  }
}

async function serveNext(application, settings) {
  rmSync(application.path('next/app'), { recursive: true })
  for (const [runtime, code] of Object.entries(ROUTES)) {
    mkdirSync(application.path(`next/app/${runtime}`), { recursive: true })
    application.write(
      `next/app/${runtime}/route.js`,
      `${code}\nexport const runtime = '${runtime}'`,
    )
  }
  await buildNext(application)
  const origin = await startNext(application, settings)
  return async (runtime, body) => (await fetch(`${origin}/${runtime}`, post(body))).text()
}

async function storedByWorker(application, { KEYSET, EDGE_KEY: MASTER_KEY }) {
  const worker = await startWorkerd(application.path('worker.js'), { KEYSET, MASTER_KEY })
  const d1 = await worker.getD1Database('DB')
  await d1.exec('CREATE TABLE users (id integer PRIMARY KEY, ssn text)')
  expect((await worker.dispatchFetch('http://127.0.0.1/', post('secret'))).status).toBe(201)
  return d1.prepare('SELECT ssn FROM users').first('ssn')
}

/** Lambda is Node. The handler is bundled as the CDK does it, and called as the runtime would. */
async function askLambda(application, settings) {
  const [entry, outfile] = ['lambda.js', 'bundle.cjs'].map(application.path)
  await build({ entryPoints: [entry], outfile, bundle: true, platform: 'node', logLevel: 'error' })
  const call = `require('./bundle.cjs').handler({ body: 'ada@example.com' })`
  return shellIn(application, settings).run(
    `node -e "${call}.then(({ body }) => process.stdout.write(body, () => process.exit()))"`,
  )
}

it.runIf(hasApps && postgres)(
  'the guide deploys on Next.js, Lambda and Workers',
  { timeout: 600_000 },
  async () => {
    const application = packedApplication(['next', 'react', 'react-dom', 'drizzle-orm', 'pg'])
    const database = await postgres.open()
    onTestFinished(() => database.close())
    const settings = await followGuide(
      shellIn(application, { DATABASE_URL: database.url }),
      database,
    )

    const askNext = await serveNext(application, settings)
    expect(await askNext('nodejs', 'ada@example.com')).toBe('{"id":7}')
    expect(await askLambda(application, settings)).toBe('{"id":7}')

    const keyset = await openKeyset({
      store: textStore(settings.KEYSET),
      wrappers: [keyWrapper(settings.EDGE_KEY)],
      refreshMs: false,
    })
    onTestFinished(() => keyset.close())
    for (const stored of [
      await askNext('edge', 'secret'),
      await storedByWorker(application, settings),
    ])
      expect(keyset.keyring.decryptSync(stored, { context: 'users.ssn' })).toBe('secret')
  },
)
