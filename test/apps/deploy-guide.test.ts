import { mkdirSync, rmSync } from 'node:fs'
import { build } from 'esbuild'
import { expect, it, onTestFinished } from 'vitest'
import { keyWrapper, openKeyset, textStore } from '../../src/keys/index.js'
import { follow, shellIn } from '../manual/follow.js'
import { hasApps, packedApplication } from './packed.js'
import { buildNext, startNext, startWorkerd } from './platforms.js'

const REQUEST = { method: 'POST', body: 'secret' }

async function askNext(application, settings) {
  rmSync(application.path('next/app'), { recursive: true })
  const runtimes = ['nodejs', 'edge']
  for (const runtime of runtimes) {
    mkdirSync(application.path(`next/app/${runtime}`), { recursive: true })
    application.write(
      `next/app/${runtime}/route.js`,
      `export { POST } from '../../../route.js'\nexport const runtime = '${runtime}'`,
    )
  }
  await buildNext(application)
  const origin = await startNext(application, settings)
  return Promise.all(runtimes.map(async (one) => (await fetch(`${origin}/${one}`, REQUEST)).text()))
}

async function askWorker(application, settings) {
  const worker = await startWorkerd(application.path('worker.js'), settings)
  return (await worker.dispatchFetch('http://127.0.0.1/', REQUEST)).text()
}

/** Lambda is Node. The handler is bundled as the CDK does it, and called as the runtime would. */
async function askLambda(application, shell) {
  const [entry, outfile] = ['lambda.js', 'bundle.cjs'].map(application.path)
  await build({ entryPoints: [entry], outfile, bundle: true, platform: 'node', logLevel: 'error' })
  const call = `require('./bundle.cjs').handler({ body: 'secret' })`
  return shell.run(`node -e "${call}.then(({ body }) => process.stdout.write(body))"`)
}

it.runIf(hasApps)(
  'the guide deploys on Next.js, Lambda and Workers',
  { timeout: 600_000 },
  async () => {
    const application = packedApplication(['next', 'react', 'react-dom'])
    const shell = shellIn(application, {})
    await follow('docs/guides/deploy.md', shell)

    const { KEYSET, MASTER_KEY } = shell.env
    const answers = [
      ...(await askNext(application, { KEYSET, MASTER_KEY })),
      await askWorker(application, { KEYSET, MASTER_KEY }),
      await askLambda(application, shell),
    ]
    const source = {
      store: textStore(KEYSET),
      wrappers: [keyWrapper(MASTER_KEY)],
      refreshMs: false,
    }
    const keyset = await openKeyset(source)
    onTestFinished(() => keyset.close())
    const opened = answers.map((one) => keyset.keyring.decryptSync(one, { context: 'users.ssn' }))
    expect(opened).toEqual(Array(4).fill('secret'))
  },
)
