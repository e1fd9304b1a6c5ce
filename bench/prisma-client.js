// Generates a Prisma client, and loads its class.
import { execFileSync } from 'node:child_process'
import { symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'
import { here, scratchFolder } from './command.js'

export async function prismaClient(provider, models) {
  const folder = scratchFolder()
  symlinkSync(here('../node_modules'), join(folder, 'node_modules'))
  const schema = [
    'generator client {\nprovider = "prisma-client"\noutput = "generated"\nmoduleFormat = "esm"\n}',
    `datasource db {\nprovider = "${provider}"\n}`,
    ...models,
  ]
  writeFileSync(join(folder, 'schema.prisma'), schema.join('\n'))
  // No telemetry, and no download of an engine that generating does not run.
  const env = {
    CHECKPOINT_DISABLE: '1',
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    PRISMA_ENGINES_MIRROR: 'none:',
  }
  const command = ['node_modules/prisma/build/index.js', 'generate']
  execFileSync(process.execPath, command, { cwd: folder, env, stdio: 'pipe' })
  const [source, outfile] = ['generated/client.ts', 'client.mjs'].map((name) => join(folder, name))
  buildSync({
    entryPoints: [source],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  })
  return (await import(pathToFileURL(outfile))).PrismaClient
}
