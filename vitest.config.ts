import { defineConfig } from 'vitest/config'

const timeouts = { testTimeout: 60_000, hookTimeout: 300_000 }

export default defineConfig({
  test: {
    projects: [
      { test: { name: 'default', include: ['test/**/*.test.ts'], ...timeouts } },
      {
        test: {
          name: 'without libsodium',
          include: ['test/core/{vectors,properties,suites,cache}.test.ts'],
          env: { EVERSEAL_NO_SODIUM: '1' },
          ...timeouts,
        },
      },
    ],
  },
})
