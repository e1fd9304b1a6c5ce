import { readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { FORMATS } from '../../src/legacy/formats/index.js'

it('lists every format in the manual, with what it gives', () => {
  const page = readFileSync(new URL('../../docs/legacy/formats.md', import.meta.url), 'utf8')
  const rows = [...page.matchAll(/\| \[`([\w-]+)`\].*\| (text|bytes|as written) +\|$/gm)]
  expect(rows.map(([, name]) => name).sort()).toEqual(Object.keys(FORMATS).sort())
  for (const [, name, gives] of rows.filter(([, , gives]) => gives !== 'as written'))
    expect(FORMATS[name].plaintext, name).toBe(gives)
})
