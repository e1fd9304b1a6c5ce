// The part of the third release's program that needs MongoDB.
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { transformSync } from 'esbuild'
import { MongoClient } from 'mongodb'
import { describe, expect, it } from 'vitest'
import { applicationWith } from '../support/application.js'
import { MONGODB } from '../support/mongodb.js'
import { mongodb as release } from '../vectors/release-3.json'

describe.skipIf(!MONGODB)('program-3.mts on MongoDB', () => {
  function application() {
    const source = readFileSync(new URL('program-3.mts', import.meta.url), 'utf8')
    return applicationWith({ 'program.mjs': transformSync(source, { loader: 'ts' }).code })
  }

  async function run({ root: cwd }, mode) {
    const url = MONGODB.replace(/(?<=\/\/[^/]*\/)[^?]*/, 'everseal_release_3')
    const client = new MongoClient(url)
    try {
      await client.db().dropDatabase()
      return JSON.parse(execFileSync(process.execPath, ['program.mjs', mode, url], { cwd }))
    } finally {
      await client.db().dropDatabase()
      await client.close()
    }
  }

  it('opens what the release stored, and applies its journal', async () => {
    const folder = application()
    for (const [name, text] of Object.entries(release.files))
      folder.write(name, Buffer.from(text, 'base64'))
    expect(await run(folder, 'read')).toMatchObject(release.results)
  })

  it('runs the whole program as the release did', async () => {
    const folder = application()
    await run(folder, 'write')
    expect(await run(folder, 'read')).toMatchObject(release.results)
  })
})
