import { mkdirSync, readdirSync, readFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { dirname, relative, resolve, sep } from 'node:path'
import { build as bundle } from 'esbuild'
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

const onNode = { ...entry, db: 'src/jobs/deferred.ts' }

/** They are development dependencies, so tsup copies in what we use. CONTRIBUTING.md says why. */
export const BUNDLED = [
  '@noble/ciphers',
  '@noble/curves',
  '@noble/hashes',
  '@noble/post-quantum',
  'bcryptjs',
  'libsodium-sumo',
  'lru-cache',
]

const common: Options = {
  target: 'es2022',
  splitting: true,
  // The optional peers have no ranges, so tsup would take them for code to bundle.
  external: Object.keys(manifest.peerDependenciesMeta),
  // This also has Rollup write the CommonJS chunks. The default, Sucrase, breaks a `yield` after `??`.
  treeshake: true,
  removeNodeProtocol: false,
}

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

function writeLicences(): Promise<void> {
  const licences = BUNDLED.map((name) => {
    const folder = `node_modules/${name}`
    const file = readdirSync(folder).find((file) => file.startsWith('LICENSE'))
    return `===== ${name} =====\n\n${readFileSync(`${folder}/${file}`, 'utf8')}`
  })
  return writeFile('dist/LICENSES.txt', licences.join('\n'))
}

/**
 * esbuild makes a chunk for each set of entry points that share code, and Node pays for every file.
 * These modules stay in one chunk, because every module outside the core is made to import them.
 */
const CORE = [
  'index.ts',
  'columns/index.ts',
  'envelope/index.ts',
  'keyring/door.ts',
  'retry.ts',
  'keys/service.ts',
]
const oneCoreChunk: Plugin = {
  name: 'one core chunk',
  setup(build) {
    const imports = CORE.map((file) => `import ${JSON.stringify(resolve('src', file))}`).join('\n')
    build.initialOptions.logOverride = { 'ignored-bare-import': 'silent' }
    const filter = /[\\/]src[\\/](index|(auth|cli|jobs|keys|legacy|orm|stores|stream)[\\/].*)\.ts$/
    build.onLoad({ filter }, ({ path }) => ({
      contents: `${readFileSync(path, 'utf8')}\n${imports}`,
      loader: 'ts',
    }))
  },
}

const CATALOGUE = /[\\/]src[\\/]legacy[\\/]catalogue\.ts$/
let standIn: Promise<string> | undefined
const deferCatalogue: Plugin = {
  name: 'defer the catalogue',
  setup: (build) =>
    build.onLoad({ filter: CATALOGUE }, async ({ path }) => {
      standIn ??= writeCatalogue(path)
      return { contents: await standIn, loader: 'ts' }
    }),
}

/**
 * Writes the legacy formats as CommonJS, which alone can be loaded both late and synchronously, and
 * returns the module that stands in for them. That hands over every module that they import, so
 * that no class and no state exists twice.
 */
async function writeCatalogue(path: string): Promise<string> {
  const shared = new Set<string>()
  const leaveOut: Plugin = {
    name: 'leave out what is shared',
    setup: (build) =>
      build.onResolve({ filter: /./ }, ({ path: name, resolveDir, kind }) => {
        const fromHere = relative(dirname(path), resolve(resolveDir, name)).replaceAll(sep, '/')
        if (kind === 'entry-point' || /^(formats|identify)\//.test(fromHere)) return undefined
        const id = name.startsWith('.') ? `./${fromHere}` : name
        shared.add(id)
        return { path: id, external: true }
      }),
  }
  const { outputFiles } = await bundle({
    entryPoints: [path],
    bundle: true,
    format: 'cjs',
    target: 'es2022',
    write: false,
    plugins: [leaveOut],
  })
  const code = outputFiles[0].text
    .replace(/\brequire\(("[^"]+")\)/g, 'shared[$1]')
    .replace(/^module\.exports =/m, 'part.exports =')
  mkdirSync('dist', { recursive: true })
  await writeFile(
    'dist/catalogue.cjs',
    `'use strict'\nexports.link = (shared) => {\nconst part = {};\n${code}return part.exports\n}\n`,
  )
  await writeFile('dist/load-catalogue.cjs', "exports.load = () => require('./catalogue.cjs')\n")
  const ids = [...shared].sort()
  return `
    import { once } from '../platform/once.js'
    import { load } from './load-catalogue.cjs'
    ${ids.map((id, i) => `import * as shared${i} from '${id}'`).join('\n')}
    export const catalogue = /* @__PURE__ */ once(() =>
      load().link({ ${ids.map((id, i) => `'${id}': { ...shared${i} }`)} }).catalogue())`
}

/** Jest refuses `import()` in CommonJS, and Node would start its ESM loader for it. */
const requireOwnChunks: NonNullable<Options['plugins']>[number] = {
  name: 'require own chunks',
  renderChunk: (code) => ({
    code: code.replace(/\bimport\(("\.\/[^"]+")\)/g, 'Promise.resolve().then(() => require($1))'),
  }),
}

const ON_DEMAND = 'src/platform/node/on-demand'
const FOR_NODE = [
  redirect(/loaders\.cjs/, { path: './loaders.cjs', external: true }),
  redirect(/load-catalogue\.cjs/, { path: './load-catalogue.cjs', external: true }),
  deferCatalogue,
  oneCoreChunk,
]

/** A file of its own, which loaders.cjs reads when it is first needed. */
function onDemand(name: string): Options {
  const entry = { [name]: `${ON_DEMAND}/${name}.cjs` }
  return { ...common, format: 'cjs', entry, splitting: false, treeshake: false }
}

function copyLoaders(): Promise<void> {
  const source = readFileSync(`${ON_DEMAND}/loaders.cjs`, 'utf8')
  const built = source.replace('@noble/post-quantum/hybrid.js', './x-wing-kem.cjs')
  return writeFile('dist/loaders.cjs', built)
}

export default defineConfig([
  { ...common, format: 'esm', entry: onNode, esbuildPlugins: FOR_NODE, onSuccess: writeLicences },
  // The declarations take most of the build's time, so one pass makes both kinds.
  { ...common, format: ['esm', 'cjs'], entry, dts: { only: true } },
  {
    // Suite 7, for Node and for the web. Jest can load @noble's own files in neither: its `require`
    // takes only CommonJS, and in its jsdom the parts that we never use fail for want of TextEncoder.
    ...common,
    format: ['cjs', 'esm'],
    platform: 'neutral',
    entry: ['src/platform/x-wing-kem.ts'],
  },
  {
    ...onDemand('noble'),
    onSuccess: copyLoaders,
  },
  {
    ...onDemand('libsodium'),
    esbuildPlugins: [runAtBuildTime(/libsodium\.cjs/)],
  },
  {
    // As published, bcryptjs requires `crypto`, which fails in an ESM bundle. It does so only to
    // make salts, and for a browser it goes without.
    ...onDemand('bcrypt'),
    platform: 'browser',
    // Or a later bundler would follow its AMD branch to `crypto`.
    define: { define: 'undefined' },
  },
  {
    ...common,
    format: 'cjs',
    esbuildPlugins: FOR_NODE,
    plugins: [requireOwnChunks],
    // CommonJS starts sooner, and before Node has fixed the size of its thread pool.
    entry: { ...onNode, cli: 'src/cli/main.ts' },
    define: { 'import.meta.url': '__filename' },
  },
  {
    ...common,
    format: 'esm',
    platform: 'neutral',
    outDir: 'dist/web',
    // Or lru-cache would look for node:diagnostics_channel.
    esbuildOptions: (options) => void Object.assign(options, { conditions: ['browser'] }),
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
