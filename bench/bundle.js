import { gzipSync } from 'node:zlib'
import { build } from 'vite'
import { here } from './command.js'
import { figure, printTable } from './measure.js'

export async function bundle() {
  const { output } = await build({
    configFile: false,
    logLevel: 'error',
    build: { write: false, rollupOptions: { input: here('../examples/smallest.js') } },
  })
  const chunks = new Map(output.map((chunk) => [chunk.fileName, chunk]))
  const entry = output.find(({ isEntry }) => isEntry)
  const atOnce = [entry, ...entry.imports.map((name) => chunks.get(name))]
  const size = (some) =>
    figure(some.reduce((sum, { code }) => sum + gzipSync(code, { level: 9 }).length, 0) / 1000)
  const later = output.filter((chunk) => !atOnce.includes(chunk))
  printTable(
    'A browser bundle, gzipped',
    ['at once, kB', 'on first use of suite 7, kB'],
    [[size(atOnce), size(later)]],
  )
}
