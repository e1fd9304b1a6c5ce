import { copyFile } from 'node:fs/promises'
import { resolve } from 'node:path'
import { defineConfig, type Options } from 'tsup'

const entry = {
  index: 'src/index.ts',
  legacy: 'src/legacy/index.ts',
  stream: 'src/stream/node.ts',
  auth: 'src/auth/index.ts',
  db: 'src/db/index.ts',
  drizzle: 'src/orm/drizzle.ts',
  typeorm: 'src/orm/typeorm.ts',
  prisma: 'src/orm/prisma.ts',
}

const common: Options = {
  target: 'es2022',
  splitting: true,
  // This also has Rollup write the CommonJS chunks. The default, Sucrase, breaks a `yield` after `??`.
  treeshake: true,
  removeNodeProtocol: false,
}

type Resolved = { path: string; external?: boolean }

function redirect(filter: RegExp, to: (path: string) => Resolved): Options['esbuildPlugins'] {
  return [
    { name: 'redirect', setup: (build) => build.onResolve({ filter }, ({ path }) => to(path)) },
  ]
}

export default defineConfig([
  {
    ...common,
    format: 'esm',
    entry,
    dts: true,
    esbuildPlugins: redirect(/x-wing-loader/, () => ({
      path: './x-wing-loader.cjs',
      external: true,
    })),
    onSuccess: () => copyFile('src/platform/node/x-wing-loader.cjs', 'dist/x-wing-loader.cjs'),
  },
  {
    ...common,
    format: 'cjs',
    // CommonJS starts sooner, and before Node has fixed the size of its thread pool.
    entry: { ...entry, cli: 'src/cli/main.ts' },
    dts: { entry },
    // @noble is ESM only, which Jest and other CommonJS loaders cannot require.
    noExternal: [/^@noble\//],
    define: { 'import.meta.url': '__filename' },
  },
  {
    ...common,
    format: 'esm',
    platform: 'neutral',
    outDir: 'dist/web',
    // As an entry of its own, generateKeyPair gets a module that a bundler can drop whole.
    entry: {
      index: entry.index,
      stream: 'src/stream/web.ts',
      pair: 'src/keyring/secrets/generate-pair.ts',
    },
    esbuildPlugins: redirect(/\/node\/(index|x-wing-loader)/, (path) => ({
      path: resolve('src/platform/web', path.includes('x-wing') ? 'x-wing-now.ts' : 'index.ts'),
    })),
  },
])
