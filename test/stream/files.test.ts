import { lstatSync, symlinkSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { expect, it, vi } from 'vitest'
import { decryptFile, decryptRange, encryptFile } from '../../src/stream/node.js'
import { folderWith } from '../support/folder.js'
import { expectBytes, keyringFor, pattern, rejects } from '../support/helpers.js'

const keyring = keyringFor(5)
const plain = pattern(3 * 2 ** 20 + 7)

it.each([0, 2 ** 20, plain.length])('encrypts and decrypts a file of %i bytes', async (length) => {
  const { path, read, list, mode } = folderWith({ plain: plain.subarray(0, length) })
  const onProgress = vi.fn()
  await encryptFile(keyring, path('plain'), pathToFileURL(path('sealed')), {
    context: 'c',
    onProgress,
  })
  await decryptFile(keyring, path('sealed'), path('opened'), { context: 'c' })
  expectBytes(read('opened'), read('plain'))
  expectBytes(
    await decryptRange(keyring, path('sealed'), { start: 70_000, end: 70_100, context: 'c' }),
    read('plain').subarray(70_000, 70_100),
  )
  expect(onProgress.mock.lastCall[0]).toEqual({
    bytesRead: length,
    totalBytes: length,
    bytesWritten: read('sealed').length,
  })
  expect([list(), mode('opened')]).toEqual([['opened', 'plain', 'sealed'], 0o600])
})

it('replaces a file only when told to, even itself or through a link', async () => {
  const { path, read } = folderWith({ data: 'original' })
  symlinkSync(path('data'), path('link'))
  await rejects(
    encryptFile(keyring, path('data'), path('link')),
    'INVALID_ARGUMENT',
    /exists already/,
  )
  await encryptFile(keyring, path('data'), path('link'), { overwrite: true })
  await decryptFile(keyring, path('data'), path('data'), { overwrite: true })
  expect([read('data', 'utf8'), lstatSync(path('link')).isSymbolicLink()]).toEqual([
    'original',
    true,
  ])
})

it('spares a file that appears in the meantime', async () => {
  const { path, read, write, list } = folderWith({ plain })
  await rejects(
    encryptFile(keyring, path('plain'), path('out'), { onProgress: () => write('out', 'theirs') }),
    'INVALID_ARGUMENT',
  )
  expect([read('out', 'utf8'), list()]).toEqual(['theirs', ['out', 'plain']])
})

it('leaves nothing behind after a failure or an abort', async () => {
  const { path, read, write, list, root } = folderWith({ plain, kept: 'old' })
  await encryptFile(keyring, path('plain'), path('sealed'))
  const controller = new AbortController()
  const options = { signal: controller.signal, onProgress: () => controller.abort() }
  await expect(decryptFile(keyring, path('sealed'), path('out'), options)).rejects.toMatchObject({
    name: 'AbortError',
  })

  write('sealed', read('sealed').subarray(0, -1))
  await rejects(
    decryptFile(keyring, path('sealed'), path('kept'), { overwrite: true }),
    'AUTH_FAILED',
  )
  await rejects(
    encryptFile(keyring, path('plain'), root, { overwrite: true }),
    'INVALID_ARGUMENT',
    /not a regular file/,
  )
  await rejects(encryptFile(keyring, path('plain'), undefined), 'INVALID_ARGUMENT')
  await expect(encryptFile(keyring, path('missing'), path('out'))).rejects.toMatchObject({
    code: 'ENOENT',
  })
  expect([list(), read('kept', 'utf8')]).toEqual([['kept', 'plain', 'sealed'], 'old'])
})
