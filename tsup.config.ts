import { defineConfig, type Options } from 'tsup'

const common: Options = {
  entry: { index: 'src/index.ts' },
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
