import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { open as openFile } from 'node:fs/promises'
import { relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, it, onTestFinished, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { fileStore, keyWrapper } from '../../src/keys/index.js'
import { folderWith } from '../support/folder.js'
import { keepsTheContract, request } from './store-contract.js'
import { create, open } from './support.js'

keepsTheContract(() => fileStore(folderWith().path('keys')))

/** Replaces the next fsync of a file, or with `skip` a later one. */
async function onSync(instead, skip = 0) {
  const handle = await openFile(process.execPath)
  await handle.close()
  const spy = vi.spyOn(Object.getPrototypeOf(handle), 'sync')
  for (let i = 0; i < skip; i++) spy.mockResolvedValueOnce(undefined)
  spy.mockImplementationOnce(instead)
  onTestFinished(() => spy.mockRestore())
}

it('overtakes a stalled writer, which then loses, and leaves no copy of its text', async () => {
  const folder = folderWith()
  const [store, acme] = [fileStore(folder.root), request({ tenant: 'acme' })]
  await store.swap(undefined, 'keys', acme)
  const texts = () => folder.list().map((name) => folder.read(name, 'utf8'))
  const seen = []
  await onSync(async () => {
    seen.push(texts(), await store.swap('keys', 'tombstone', acme), texts())
  }, 1)
  expect(await store.swap('keys', 'more keys', acme)).toBe(false)
  expect([...seen, texts()]).toEqual([['more keys', 'keys'], true, ['tombstone'], ['tombstone']])
})

it('writes nothing if the call runs out of time while its draft is synced', async () => {
  const folder = folderWith({ k: 'old' })
  const controller = new AbortController()
  await onSync(async () => controller.abort())
  await expect(fileStore(folder.path('k')).swap('old', 'new', controller)).rejects.toThrow()
  expect([folder.list(), folder.read('k', 'utf8')]).toEqual([['k'], 'old'])
})

it.each([
  ['file', 0, 'old'],
  ['folder', 1, 'new'],
])('fails if the %s cannot be synced', async (_, skip, left) => {
  const folder = folderWith({ k: 'old' })
  const cause = Object.assign(new Error(), { code: 'EIO', errno: -5, syscall: 'fsync' })
  await onSync(() => Promise.reject(cause), skip)
  await expect(fileStore(folder.path('k')).swap('old', 'new', request())).rejects.toMatchObject({
    code: 'KEY_SERVICE_ERROR',
    message: expect.stringMatching(/could not be written: i\/o error \(EIO in fsync\)/),
    retryable: true,
    cause,
  })
  expect([folder.list(), folder.read('k', 'utf8')]).toEqual([['k'], left])
})

it('follows a link, even to a file that is not there yet, and keeps the mode and owner', async () => {
  const folder = folderWith()
  const [link, real] = [folder.path('link'), folder.path('real')]
  fs.symlinkSync('real', link)
  const store = fileStore(pathToFileURL(link))
  expect(await store.swap(undefined, 'one', request())).toBe(true)
  fs.chmodSync(real, 0o640)
  if (process.getuid() === 0) fs.chownSync(real, 1234, 5678)
  const { mode, uid, gid } = fs.statSync(real)
  expect(await store.swap('one', 'two', request())).toBe(true)
  expect(fs.statSync(real)).toMatchObject({ mode, uid, gid })
  expect([fs.readlinkSync(link), folder.read('real', 'utf8')]).toEqual(['real', 'two'])
  expect(folder.list()).toEqual(['link', 'real'])
})

it('gives each tenant a plain name, and makes nothing by reading', async () => {
  const folder = folderWith()
  const store = fileStore(folder.path('keys'))
  expect([await store.read(request({ tenant: 'a' })), folder.list()]).toEqual([undefined, []])
  for (const tenant of ['../Up', 'CON', 'é'.repeat(255)])
    await store.swap(undefined, 'x', request({ tenant }))
  const names = fs.readdirSync(folder.path('keys')).sort()
  expect(names.map((name) => name.replace(/[\da-f]{64}/, '#'))).toEqual([
    '_-#.json',
    '_up-#.json',
    'con-#.json',
  ])
  // Stored files are found by these names, so they can never change.
  expect(names[2]).toBe('con-e3a44ddf9f34b2113294c6be19aa1d809b446bdff24b8dd8907d12b24f2660ec.json')
})

it('opens and changes what git and editors leave', async () => {
  const folder = folderWith()
  const source = { store: fileStore(folder.path('k')), wrappers: [keyWrapper(generateKey())] }
  await create({ ...source, name: 'é' })
  const wide = (text) => Buffer.from(text, 'utf16le')
  for (const save of [
    (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
    ...['', '\ufeff'].flatMap((bom) => [
      (text) => wide(bom + text),
      (text) => wide(bom + text).swap16(),
    ]),
  ]) {
    folder.write('k', save(folder.read('k', 'utf8')))
    const id = await (await open({ ...source, name: 'é' })).add()
    expect(JSON.parse(folder.read('k', 'utf8')).keys.at(-1).id).toBe(id)
  }
})

it('never takes a failure for a missing keyset', async () => {
  const folder = folderWith({ empty: '', latin: Buffer.from('{é}', 'latin1'), huge: '' })
  fs.truncateSync(folder.path('huge'), 2 ** 25)
  fs.symlinkSync('unmounted/k', folder.path('dangling'))
  fs.symlinkSync('loop', folder.path('loop'))
  execFileSync('mkfifo', [folder.path('pipe')])
  const read = (name, tenant) => fileStore(folder.path(name)).read(request({ tenant }))
  for (const [name, tenant, message] of [
    ['unmounted/k', undefined, /folder must exist/],
    ['unmounted/keys', 'a', /folder must exist/],
    ['dangling', undefined, /folder must exist/],
    ['loop', undefined, /ELOOP/],
    ['empty', 'a', /must be a folder/],
    ['pipe', undefined, /not a regular file/],
    ['.', undefined, /not a regular file/],
  ]) {
    await expect(read(name, tenant)).rejects.toMatchObject({
      code: 'KEY_SERVICE_ERROR',
      retryable: false,
      message: expect.stringMatching(message),
    })
  }
  expect(await read('empty')).toBe('')
  await expect(read('latin')).rejects.toMatchObject({ code: 'MALFORMED' })
  await expect(read('huge')).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' })
})

it('resolves a relative path once, and refuses what is no path', async () => {
  const folder = folderWith({ k: 'text' })
  const store = fileStore(relative('.', folder.path('k')))
  const cwd = vi.spyOn(process, 'cwd').mockReturnValue('/a/b/c/d/e/f/g')
  expect(await store.read(request()).finally(() => cwd.mockRestore())).toBe('text')
  for (const path of [undefined, '', 'a\0b', 1, new URL('data:,x')])
    expect(() => fileStore(path)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }))
})
