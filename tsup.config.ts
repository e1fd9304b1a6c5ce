import { readFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { resolve } from 'node:path'
import { defineConfig, type Options } from 'tsup'
import manifest from './package.json'

const entry = {
  index: 'src/index.ts',
  legacy: 'src/legacy/index.ts',
  stream: 'src/stream/node.ts',
  auth: 'src/auth/index.ts',
  db: 'src/db/index.ts',
  keys: 'src/keys/index.ts',
  drizzle: 'src/orm/drizzle.ts',
  typeorm: 'src/orm/typeorm.ts',
  prisma: 'src/orm/prisma.ts',
  sequelize: 'src/orm/sequelize.ts',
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

const LOADERS = ['nacl', 'bcrypt'].map((name) =>
  redirect(new RegExp(`${name}-loader`), { path: `./${name}-loader.cjs`, external: true }),
)

/** Bundles what a loader requires into a file of its own, which is read at the first `load()`. */
function onDemand(name: string, load: string): Options {
  return {
    ...common,
    format: 'cjs',
    entry: { [name]: `src/platform/node/${name}-loader.cjs` },
    noExternal: NOBLE,
    splitting: false,
    treeshake: false,
    onSuccess: () =>
      writeFile(
        `dist/${name}-loader.cjs`,
        `exports.${load} = () => require('./${name}.cjs').${load}()\n`,
      ),
  }
}

export default defineConfig([
  {
    ...common,
    format: 'esm',
    entry,
    dts: true,
    esbuildPlugins: [
      redirect(/x-wing-loader/, { path: './x-wing-loader.cjs', external: true }),
      ...LOADERS,
    ],
  },
  {
    // Suite 7, for the two ESM builds. Jest can load @noble's own files in neither: its `require`
    // takes only CommonJS, and in its jsdom the parts that we never use fail for want of TextEncoder.
    ...common,
    format: ['cjs', 'esm'],
    platform: 'neutral',
    entry: ['src/platform/x-wing-kem.ts'],
    noExternal: NOBLE,
    onSuccess: () =>
      writeFile(
        'dist/x-wing-loader.cjs',
        "exports.loadXWing = () => require('./x-wing-kem.cjs').ml_kem768_x25519\n",
      ),
  },
  // The ciphers that only a few legacy readers need.
  onDemand('nacl', 'loadNacl'),
  {
    // As published, bcryptjs requires `crypto`, which fails in an ESM bundle. It does so only to
    // make salts, and for a browser it goes without.
    ...onDemand('bcrypt', 'loadBcryptJs'),
    platform: 'browser',
    // Or a later bundler would follow its AMD branch to `crypto`.
    define: { define: 'undefined' },
    banner: { js: `/*! ${readFileSync('node_modules/bcryptjs/LICENSE', 'utf8')}*/` },
  },
  {
    ...common,
    format: 'cjs',
    esbuildPlugins: LOADERS,
    // CommonJS starts sooner, and before Node has fixed the size of its thread pool.
    entry: { ...entry, cli: 'src/cli/main.ts' },
    dts: { entry },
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
      db: 'src/db/web.ts',
      keys: 'src/keys/web.ts',
      drizzle: entry.drizzle,
      pair: 'src/keyring/secrets/generate-pair.ts',
    },
    esbuildPlugins: [
      redirect(/\/node\/index/, { path: resolve('src/platform/web/index.ts') }),
      redirect(/\/node\/x-wing-loader/, { path: resolve('src/platform/web/x-wing-now.ts') }),
      redirect(/x-wing-kem/, { path: '../x-wing-kem.js', external: true }),
    ],
  },
])
