// Migrates, and tells its parent of each batch. With `death`, it is killed soon after that many batches.
import { defineColumns, migrate } from '../../../dist/db.js'
import { createKeyring } from '../../../dist/index.js'
import { legacyReader } from '../../../dist/legacy.js'
import { declare } from './declare.mjs'

const die = () => process.kill(process.pid, 'SIGKILL')

process.once('message', async ({ schema, keys, death, options }) => {
  const columns = declare({ createKeyring, defineColumns, legacyReader }, schema, keys, true)
  let batches = 0
  function onProgress(progress) {
    process.send(progress)
    if (++batches === death?.batches) setTimeout(die, death.ms)
    if (batches === death?.batches + 3) die()
  }
  const { failed, columns: reports } = await migrate({ ...options, columns, onProgress })
  if (failed > 0) throw new Error(JSON.stringify(reports.flatMap(({ failures }) => failures)))
  process.disconnect()
})
