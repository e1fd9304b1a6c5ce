// The samples for monitoring and for unit tests, at work on the README's config.
import { expect, it } from 'vitest'
import { applicationWith } from '../support/application.js'
import { sh } from '../support/command.js'
import { blocksOf } from './pages.js'

const sampleWith = (page, text) => blocksOf(page).find(({ code }) => code.includes(text)).code
const config = sampleWith('README.md', '// everseal.config.ts')
const unitTest = sampleWith('docs/keysets.md', 'vi.mock(')

const MONITORING = `
import { metrics } from '@opentelemetry/api'
import * as sdk from '@opentelemetry/sdk-metrics'
import { exportMetrics } from './metrics.js'
import { readiness } from './readiness.js'

test('exports the counts', async () => {
  const exporter = new sdk.InMemoryMetricExporter(sdk.AggregationTemporality.CUMULATIVE)
  const reader = new sdk.PeriodicExportingMetricReader({ exporter })
  metrics.setGlobalMeterProvider(new sdk.MeterProvider({ readers: [reader] }))
  exportMetrics(keyset)
  async function collect() {
    await reader.forceFlush()
    return exporter.getMetrics().at(-1).scopeMetrics[0].metrics.flatMap((metric) =>
      metric.dataPoints.filter(({ value }) => value > 0).map(({ attributes, value }) =>
        [metric.descriptor.name, ...Object.entries(attributes).flat(), value].join(' ')))
  }
  function probe() {
    const writeHead = vi.fn(() => ({ end() {} }))
    readiness(keyset, { writeHead })
    return writeHead.mock.calls[0][0]
  }

  columns.users.email.encryptSync('ada@example.com')
  const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
  defineColumns(keyset.keyring, { notes: { body: { legacy } } }).notes.body.decryptSync('plain')
  expect(() => columns.users.ssn.decryptSync('plain')).toThrow()
  const counts = [
    'everseal.reads key ' + keyset.keys[0].id + ' 1',
    'everseal.writes key ' + keyset.keys[0].id + ' 2',
    'everseal.legacy_reads format plaintext 1',
    'everseal.failures code NOT_AN_ENVELOPE 1',
  ]
  expect(await collect()).toEqual([...counts, 'everseal.keyset.status status fresh 1'])
  expect(probe()).toBe(200)
  keyset.close()
  expect(await collect()).toEqual([...counts, 'everseal.keyset.status status closed 1'])
  expect(probe()).toBe(503)
})
import { defineColumns } from 'everseal/db'
import { legacyReader } from 'everseal/legacy'
`

it('loads the config with no database, and exports its counts', async () => {
  const { root: cwd } = applicationWith({
    'everseal.config.ts': config,
    'metrics.ts': sampleWith('docs/operating.md', 'function exportMetrics'),
    'readiness.ts': sampleWith('docs/operating.md', 'function readiness'),
    'lazy.test.js': unitTest + MONITORING,
    'opened.ts': config.replaceAll('defineKeyset', 'openKeyset').replace('= open', '= await open'),
    'opened.test.js': unitTest.replace('everseal.config', 'opened'),
  })
  const vitest = 'NO_COLOR=1 node node_modules/vitest/vitest.mjs run --maxWorkers=1'
  const result = await sh(vitest, { cwd })
  expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining('3 passed') })
})
