import { defineConfig, type Options } from 'tsup'

const common: Options = {
  entry: { index: 'src/index.ts', legacy: 'src/legacy/index.ts' },
  splitting: true,
  // This also has Rollup write the CommonJS chunks. The default, Sucrase, breaks a `yield` after `??`.
  treeshake: true,
  target: 'node20',
  dts: true,
  removeNodeProtocol: false,
}

export default defineConfig([
  { ...common, format: 'esm' },
  {
    ...common,
    format: 'cjs',
    // @noble is ESM only, which Jest and other CommonJS loaders cannot require.
    noExternal: [/^@noble\//],
    define: { 'import.meta.url': '__filename' },
  },
])
