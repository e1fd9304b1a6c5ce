import { defineConfig, type Options } from 'tsup'

const entry = {
  index: 'src/index.ts',
  legacy: 'src/legacy/index.ts',
  stream: 'src/stream/node.ts',
  db: 'src/db/index.ts',
  drizzle: 'src/orm/drizzle.ts',
  typeorm: 'src/orm/typeorm.ts',
  prisma: 'src/orm/prisma.ts',
}

const common: Options = {
  entry,
  splitting: true,
  // This also has Rollup write the CommonJS chunks. The default, Sucrase, breaks a `yield` after `??`.
  treeshake: true,
  target: 'node20',
  dts: { entry },
  removeNodeProtocol: false,
}

export default defineConfig([
  { ...common, format: 'esm' },
  {
    ...common,
    format: 'cjs',
    // CommonJS starts sooner, and before Node has fixed the size of its thread pool.
    entry: { ...entry, cli: 'src/cli/main.ts' },
    // @noble is ESM only, which Jest and other CommonJS loaders cannot require.
    noExternal: [/^@noble\//],
    define: { 'import.meta.url': '__filename' },
  },
])
