import { fileURLToPath } from 'node:url'
import { defaultExclude, defineConfig } from 'vitest/config'

const timeouts = { testTimeout: 60_000, hookTimeout: 300_000 }
const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url))
const PORTABLE = 'test/core/{vectors,properties,suites,cache,wiped}.test.ts'
const QUICK = [
  'test/{api,engines,layers}.test.ts',
  'test/{core,fuzz,stream}/!(signals|largest).test.ts',
  'test/auth/!(bundled).test.ts',
  'test/legacy/!(identify*|constant-iv).test.ts',
  'test/keys/{keyset,tenants,threats,vectors,file-store,restore,overdue,health}.test.ts',
  'test/db/{fields,declared-fields,declared,migrate}.test.ts',
  'test/orm/{drizzle,kysely,typeorm,sequelize}/conformance.test.ts',
  'test/cli/{forms,repeated-flags}.test.ts',
  'test/manual/links.test.ts',
]

function onNode(name: string, include: string[], exclude: string[] = []) {
  return {
    resolve: {
      alias: { 'everseal/stream': source('stream/node.ts'), everseal: source('index.ts') },
    },
    test: {
      name,
      include,
      exclude: [...defaultExclude, ...exclude],
      setupFiles: ['test/support/warm.ts'],
      ...timeouts,
    },
  }
}

export default defineConfig({
  test: {
    projects: [
      onNode('default', QUICK),
      onNode('slow', ['test/**/*.test.ts'], QUICK),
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
          include: ['test/core/{properties,values,wiped}.test.ts'],
          ...timeouts,
        },
      },
    ],
  },
})
