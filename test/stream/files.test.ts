import { chmodSync, chownSync, lstatSync, promises, statSync, symlinkSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { pathToFileURL } from 'node:url'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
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

it.each([
  ['rename', true],
  ['link', false],
])('is aborted or succeeds, when the abort races with the final %s', async (call, overwrite) => {
  const real = promises[call]
  const spy = vi.spyOn(promises, call)
  syncBuiltinESMExports()
  onTestFinished(() => {
    spy.mockRestore()
    syncBuiltinESMExports()
  })
  const { path, read, list } = folderWith({ plain: 'x' })
  const encrypt = ({ signal }) =>
    encryptFile(keyring, path('plain'), path('out'), { signal, overwrite })

  const [early, late] = [new AbortController(), new AbortController()]
  spy.mockImplementationOnce((...paths) => {
    early.abort('the reason')
    return real(...paths)
  })
  await expect(encrypt(early)).rejects.toBe('the reason')
  expect(list()).toEqual(['plain'])

  spy.mockImplementationOnce((...paths) => real(...paths).then(() => late.abort()))
  await encrypt(late)
  expect([list(), late.signal.aborted]).toEqual([['out', 'plain'], true])
  expectBytes(await keyring.decrypt(read('out')), read('plain'))
})

describe('a replacement', () => {
  const overwrite = true
  const isRoot = process.getuid?.() === 0
  const [USER, GROUP] = [12_345, 23_456]

  function access(path) {
    const { uid, gid, mode } = statSync(path)
    return [uid, gid, mode & 0o7777]
  }

  it.each([
    [0o600, 0o600, 0o600],
    [0o400, 0o400, 0o400],
    [0o640, 0o640, 0o600],
    [0o664, 0o664, 0o600],
    [0o755, 0o644, 0o600],
  ])('is never more open than the old file (case %#)', async (before, sealed, opened) => {
    const { path, list, mode } = folderWith({ data: plain })
    chmodSync(path('data'), before)
    const meanwhile = new Set()
    const options = { overwrite, onProgress: () => meanwhile.add(mode(list()[0])) }
    await encryptFile(keyring, path('data'), path('data'), options)
    expect(mode('data')).toBe(sealed)
    await decryptFile(keyring, path('data'), path('data'), options)
    expect([mode('data'), ...meanwhile]).toEqual([opened, opened])
  })

  it('follows a change of mode during the work', async () => {
    const { path, mode } = folderWith({ data: 'x' })
    chmodSync(path('data'), 0o644)
    const onProgress = () => chmodSync(path('data'), 0o600)
    await encryptFile(keyring, path('data'), path('data'), { overwrite, onProgress })
    expect(mode('data')).toBe(0o600)
  })

  it.runIf(isRoot)('keeps the owner and group, but gives plaintext to nobody else', async () => {
    const { path } = folderWith({ data: 'x' })
    chownSync(path('data'), USER, GROUP)
    chmodSync(path('data'), 0o640)
    await encryptFile(keyring, path('data'), path('data'), { overwrite })
    expect(access(path('data'))).toEqual([USER, GROUP, 0o640])
    await decryptFile(keyring, path('data'), path('data'), { overwrite })
    expect(access(path('data'))).toEqual([0, process.getgid(), 0o600])
  })

  it.runIf(isRoot).each([
    [0o640, 0o600],
    [0o604, 0o600],
    [0o664, 0o644],
  ])("gives another group none of the old group's rights (case %#)", async (before, after) => {
    const { path, root } = folderWith({ data: 'x' })
    for (const each of [root, path('data')]) chownSync(each, USER, GROUP)
    chmodSync(path('data'), before)
    process.seteuid(USER)
    await encryptFile(keyring, path('data'), path('data'), { overwrite }).finally(() =>
      process.seteuid(0),
    )
    expect(access(path('data'))).toEqual([USER, process.getgid(), after])
  })
})
