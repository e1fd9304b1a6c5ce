import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const timeouts = { testTimeout: 60_000, hookTimeout: 300_000 }
const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url))
const PORTABLE = 'test/core/{vectors,properties,suites,cache}.test.ts'

export default defineConfig({
  test: {
    projects: [
      {
        resolve: {
          alias: { 'everseal/stream': source('stream/node.ts'), everseal: source('index.ts') },
        },
        test: {
          name: 'default',
          include: ['test/**/*.test.ts'],
          setupFiles: ['test/support/warm.ts'],
          ...timeouts,
        },
      },
      {
        test: {
          name: 'without libsodium',
          include: [PORTABLE],
          env: { EVERSEAL_NO_SODIUM: '1' },
          ...timeouts,
        },
      },
      {
        resolve: { alias: { './node/index.js': source('platform/web/index.ts') } },
        test: {
          name: 'web platform',
          include: ['test/core/{properties,values}.test.ts'],
          ...timeouts,
        },
      },
    ],
  },
})
