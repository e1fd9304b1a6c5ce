import { readFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { defineConfig, type Options } from 'tsup'
import manifest from './package.json'

const entry = {
  index: 'src/index.ts',
  legacy: 'src/legacy/index.ts',
  stream: 'src/stream/node.ts',
  auth: 'src/auth/index.ts',
  db: 'src/jobs/index.ts',
  keys: 'src/keys/index.ts',
  drizzle: 'src/orm/drizzle.ts',
  typeorm: 'src/orm/typeorm.ts',
  prisma: 'src/orm/prisma.ts',
  sequelize: 'src/orm/sequelize.ts',
  mongoose: 'src/orm/mongoose.ts',
  kysely: 'src/orm/kysely.ts',
}

const common: Options = {
  target: 'es2022',
  splitting: true,
  // The optional peers have no ranges, so tsup would take them for code to bundle.
  external: Object.keys(manifest.peerDependenciesMeta),
  // This also has Rollup write the CommonJS chunks. The default, Sucrase, breaks a `yield` after `??`.
  treeshake: true,
  removeNodeProtocol: false,
}

/** @noble is ESM only, which Jest and other CommonJS loaders cannot require. */
const NOBLE = [/^@noble\//]

type Resolved = { path: string; external?: boolean }

type Plugin = NonNullable<Options['esbuildPlugins']>[number]

function redirect(filter: RegExp, to: Resolved): Plugin {
  return { name: 'redirect', setup: (build) => build.onResolve({ filter }, () => to) }
}

/** Ships what a module exports, in place of the module. */
function runAtBuildTime(filter: RegExp): Plugin {
  const run = (path: string): string => JSON.stringify(createRequire(path)(path))
  return {
    name: 'run',
    setup: (build) =>
      build.onLoad({ filter }, ({ path }) => ({ contents: `module.exports = ${run(path)}` })),
  }
}

function licenceOf(name: string): Options['banner'] {
  return { js: `/*! ${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, 'utf8')}*/` }
}

const ON_DEMAND = 'src/platform/node/on-demand'
const LOADERS = [redirect(/loaders\.cjs/, { path: './loaders.cjs', external: true })]

/** A file of its own, which loaders.cjs reads when it is first needed. */
function onDemand(name: string): Options {
  const entry = { [name]: `${ON_DEMAND}/${name}.cjs` }
  return { ...common, format: 'cjs', entry, noExternal: NOBLE, splitting: false, treeshake: false }
}

function copyLoaders(): Promise<void> {
  const source = readFileSync(`${ON_DEMAND}/loaders.cjs`, 'utf8')
  const built = source.replace('@noble/post-quantum/hybrid.js', './x-wing-kem.cjs')
  return writeFile('dist/loaders.cjs', built)
}

export default defineConfig([
  { ...common, format: 'esm', entry, esbuildPlugins: LOADERS },
  // The declarations take most of the build's time, so one pass makes both kinds.
  { ...common, format: ['esm', 'cjs'], entry, dts: { only: true } },
  {
    // Suite 7, for Node and for the web. Jest can load @noble's own files in neither: its `require`
    // takes only CommonJS, and in its jsdom the parts that we never use fail for want of TextEncoder.
    ...common,
    format: ['cjs', 'esm'],
    platform: 'neutral',
    entry: ['src/platform/x-wing-kem.ts'],
    noExternal: NOBLE,
  },
  {
    ...onDemand('noble'),
    onSuccess: copyLoaders,
  },
  {
    ...onDemand('libsodium'),
    esbuildPlugins: [runAtBuildTime(/libsodium\.cjs/)],
    banner: licenceOf('libsodium-sumo'),
  },
  {
    // As published, bcryptjs requires `crypto`, which fails in an ESM bundle. It does so only to
    // make salts, and for a browser it goes without.
    ...onDemand('bcrypt'),
    platform: 'browser',
    // Or a later bundler would follow its AMD branch to `crypto`.
    define: { define: 'undefined' },
    banner: licenceOf('bcryptjs'),
  },
  {
    ...common,
    format: 'cjs',
    esbuildPlugins: LOADERS,
    // CommonJS starts sooner, and before Node has fixed the size of its thread pool.
    entry: { ...entry, cli: 'src/cli/main.ts' },
    noExternal: NOBLE,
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
      db: 'src/columns/index.ts',
      keys: 'src/keys/web.ts',
      drizzle: entry.drizzle,
      kysely: entry.kysely,
      pair: 'src/keyring/generate-pair.ts',
    },
    esbuildPlugins: [
      redirect(/\/node\/index/, { path: resolve('src/platform/web/index.ts') }),
      redirect(/\/on-demand\/loaders/, { path: resolve('src/platform/web/x-wing-now.ts') }),
      redirect(/x-wing-kem/, { path: '../x-wing-kem.js', external: true }),
    ],
  },
])
