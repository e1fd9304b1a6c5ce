// Next.js and workerd, each serving an application on loopback for the length of one test.
import { spawn } from 'node:child_process'
import { build } from 'esbuild'
import { onTestFinished } from 'vitest'
import { ENV, loadTool } from './packed.js'

const NEXT = 'node_modules/next/dist/bin/next'

export const buildNext = (application) => application.node(NEXT, 'build', 'next')

export function startNext({ root: cwd }, env) {
  const args = [NEXT, 'start', 'next', '--hostname', '127.0.0.1', '--port', '0']
  const server = spawn(process.execPath, args, { cwd, env: { ...ENV, ...env } })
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

export async function startWorkerd(entry, bindings, compatibilityFlags = []) {
  // As wrangler bundles.
  const { outputFiles } = await build({
    entryPoints: [entry],
    bundle: true,
    format: 'esm',
    conditions: ['workerd', 'worker', 'browser'],
    external: compatibilityFlags.length > 0 ? ['node:*'] : [],
    write: false,
  })
  const worker = new (loadTool('miniflare').Miniflare)({
    modules: [{ type: 'ESModule', path: 'worker.js', contents: outputFiles[0].text }],
    compatibilityDate: '2026-04-01',
    compatibilityFlags,
    bindings,
    d1Databases: ['DB'],
    host: '127.0.0.1',
    cf: false,
    telemetry: { enabled: false },
  })
  onTestFinished(() => worker.dispose())
  return worker
}
