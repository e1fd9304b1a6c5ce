import { execFileSync } from 'node:child_process'
import { cpSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, it } from 'vitest'
import manifest from '../../package.json'
import { ROOT } from '../support/application.js'
import { folderWith } from '../support/folder.js'
import { pages } from './pages.js'

function packedFiles() {
  // In a copy without scripts, as `prepare` would rebuild dist/ under the other tests.
  const copy = folderWith({ 'package.json': JSON.stringify({ ...manifest, scripts: {} }) })
  for (const path of ['docs', 'examples', ...pages.map(({ path }) => path)])
    cpSync(ROOT + path, copy.path(path), { recursive: true })
  const report = execFileSync('npm', ['pack', '--dry-run', '--json', '--offline'], {
    cwd: copy.root,
    env: { PATH: process.env.PATH, HOME: process.env.HOME },
  })
  return JSON.parse(report)[0].files.map(({ path }) => path)
}

const anchorsOf = (path) =>
  [...readFileSync(ROOT + path, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

it('packs the whole manual, with no dead link', () => {
  const packed = packedFiles()
  expect(packed).toEqual(expect.arrayContaining(pages.map(({ path }) => path)))
  const dead = pages.flatMap(({ path, text }) =>
    [...text.matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, file, anchor]) => {
      const target = file ? join(dirname(path), file) : path
      const isPacked = packed.some((name) => `${name}/`.startsWith(`${target}/`))
      return isPacked && (!anchor || anchorsOf(target).includes(anchor)) ? [] : `${path}: ${link}`
    }),
  )
  expect(dead).toEqual([])
})
