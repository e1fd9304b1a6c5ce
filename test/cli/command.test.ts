import { describe, expect, it, vi } from 'vitest'
import { version } from '../../package.json'
import { decryptSync, encryptSync, generateKey, inspect, suites } from '../../src/index.js'
import { applicationWith } from '../support/application.js'
import { sh, start } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { bytesOf, CHEAP, expectBytes, pattern } from '../support/helpers.js'
import { typical } from '../support/legacy.js'

const key = generateKey({ id: 'main' })
const env = { EVERSEAL_KEYS: key }
const large = pattern(3 * 2 ** 20)
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')

function expectFailure(result, code, message) {
  expect(result.stderr).toMatch(message)
  expect([result.code, result.stdout]).toEqual([code, ''])
}

it('has a version, and help with examples for every command', async () => {
  expect((await sh('everseal --version')).stdout).toBe(`${version}\n`)
  for (const command of ['', 'keygen', 'encrypt', 'decrypt', 'inspect', 'suites', 'identify']) {
    expect(await sh(`everseal ${command} --help`)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Examples:'),
    })
  }
  expectFailure(await sh('everseal'), 2, /Usage/)
  expectFailure(await sh('everseal encrpyt'), 2, /Did you mean encrypt/)
})

it('makes keys', async () => {
  const { root, read, mode } = folderWith()
  expect(await sh('everseal keygen')).toMatchObject({
    stdout: expect.stringMatching(/^evsk\.\w{4}\.[\w-]{48}\n$/),
    stderr: '',
  })
  expect(JSON.parse((await sh('everseal keygen --id a --json')).stdout)).toEqual({
    id: 'a',
    key: expect.stringMatching(/^evsk\.a\./),
  })
  await sh('everseal keygen -o keys', { cwd: root })
  const first = read('keys', 'utf8')
  expectFailure(await sh('everseal keygen -o keys', { cwd: root }), 2, /--force/)
  expect([read('keys', 'utf8'), mode('keys')]).toEqual([first, 0o600])
})

it('lists the suites', async () => {
  expect(JSON.parse((await sh('everseal suites --json')).stdout)).toMatchObject(suites)
  expect((await sh('everseal suites')).stdout).toMatch(/^5 .*WebAssembly$/m)
  expect((await sh('EVERSEAL_NO_SODIUM=1 everseal suites')).stdout).toMatch(/^5 .*node:crypto$/m)
  expect((await sh('everseal suites')).stdout).toMatch(/^5 +chacha20-poly1305 +key +the default/m)
})

describe('encrypt and decrypt', () => {
  it('work on files', async () => {
    const { root, read, mode, list } = folderWith({ plain: large, opened: 'old' })
    const script =
      'everseal encrypt plain -o sealed --suite 4 --context a && everseal decrypt sealed -o opened --force --context a'
    expect(await sh(script, { cwd: root, env })).toMatchObject({ code: 0, stdout: '', stderr: '' })
    expectBytes(read('opened'), large)
    expect(inspect(read('sealed'))).toMatchObject({ suite: 4, stream: true })
    expect([mode('opened'), list()]).toEqual([0o600, ['opened', 'plain', 'sealed']])
  })

  it.each([[''], ['--text'], ['--suite aes-256-siv']])('work on pipes with "%s"', async (flags) => {
    for (const input of [pattern(0), pattern(200_000)]) {
      expectBytes(
        (await sh(`everseal encrypt ${flags} | everseal decrypt -`, { env, input })).bytes,
        input,
      )
    }
  })

  it('agree with the library on fields', async () => {
    const context = ['users.ssn', 42]
    const flags = '--context users.ssn --context 42'
    const { stdout } = await sh(
      `printf 'Zoë' | everseal encrypt --text --utf8 --metadata a=b=c ${flags}`,
      { env },
    )
    expect([decryptSync(stdout, key, { context }), inspect(stdout).metadata]).toEqual([
      'Zoë',
      { a: 'b=c' },
    ])
    for (const [value, shown] of [
      ['Zoë', 'Zoë'],
      [{ a: [1] }, '{"a":[1]}\n'],
      [new Set([1n]), 'Set(1) { 1n }\n'],
    ]) {
      expect(
        (
          await sh(`everseal decrypt ${flags}`, {
            env,
            input: encryptSync(value, key, { context }),
          })
        ).stdout,
      ).toBe(shown)
    }
  })

  it('give each kind of failure its exit code', async () => {
    const input = encryptSync('x', key, { context: 'c' })
    expectFailure(await sh('everseal decrypt', { env, input }), 1, /--context.*\[AUTH_FAILED\]/)
    expectFailure(
      await sh('everseal decrypt', { env, input: 'junk' }),
      1,
      /--legacy.*\[NOT_AN_ENVELOPE\]/,
    )
    expectFailure(
      await sh('everseal encrypt --text --limit maxMessageBytes=2', { env, input }),
      1,
      /--limit maxMessageBytes=N/,
    )
    expectFailure(await sh('everseal encrypt --suite 99', { env }), 2, /--suite must be/)
    expectFailure(
      await sh('everseal encrypt --utf8', { env, input: Buffer.of(255) }),
      2,
      /not UTF-8/,
    )
    expectFailure(await sh('everseal encrypt --prompt'), 2, /needs a terminal/)
    expectFailure(await sh('everseal encrypt'), 3, /EVERSEAL_KEYS/)
    expectFailure(await sh('everseal decrypt', { input }), 3, /"main".*EVERSEAL_KEYS/)
    expectFailure(
      await sh('everseal decrypt', { env: { EVERSEAL_KEYS: generateKey({ id: 'main' }) }, input }),
      3,
      /WRONG_KEY/,
    )
    expectFailure(
      await sh('everseal encrypt missing', { env }),
      4,
      /Cannot read missing: no such file/,
    )
    expectFailure(await sh('everseal encrypt < /', { env }), 4, /directory/)
    expectFailure(
      await sh('everseal encrypt -o /no/such/folder', { env }),
      4,
      /Cannot write \/no\/such\/folder/,
    )
    expect(
      JSON.parse((await sh('everseal inspect --json', { input: 'junk' })).stderr).error.code,
    ).toBe('NOT_AN_ENVELOPE')
  })

  it('never echo a secret that was passed as an argument', async () => {
    for (const flags of [
      key,
      `--key-file ${key}`,
      `--key=${key}`,
      '--password=hunter2',
      '--password hunter2',
      '--password-file hunter2',
      '--password-env hunter2',
      '--prompt=hunter2',
      '-phunter2',
    ]) {
      const { code, stderr } = await sh(`everseal encrypt ${flags}`, { env })
      expect(code).toBeGreaterThan(1)
      expect(stderr).not.toMatch(new RegExp(`hunter2|${key.slice(-40)}`))
    }
  })
})

describe('an output file', () => {
  it('does not appear when the input is damaged or the disk is full', async () => {
    const { root, list } = folderWith({ plain: large })
    const options = { cwd: root, env }
    expectFailure(
      await sh('everseal encrypt plain | head -c -1 | everseal decrypt -o out', options),
      1,
      /AUTH_FAILED/,
    )
    expectFailure(
      await sh('ulimit -f 1500; everseal encrypt plain -o out', options),
      4,
      /Cannot write out: file too large/,
    )
    expect(list()).toEqual(['plain'])
  })

  it.runIf(process.platform === 'linux')('may be a device, which is never replaced', async () => {
    expectFailure(await sh('echo x | everseal encrypt -o /dev/full', { env }), 4, /no space left/)
    expectFailure(await sh('echo x | everseal encrypt > /dev/full', { env }), 4, /no space left/)
    expect(
      (await sh('echo x | everseal encrypt -o /dev/null && test -c /dev/null', { env })).code,
    ).toBe(0)
  })

  it('is no more open than the file that it replaces', async () => {
    const { root, mode } = folderWith({ data: 'x', key: 'old' })
    const script = `umask 022; chmod 600 data; chmod 400 key
      everseal encrypt data -o data --force && everseal keygen -o key --force`
    expect((await sh(script, { cwd: root, env })).code).toBe(0)
    expect([mode('data'), mode('key')]).toEqual([0o600, 0o400])
  })

  it.each(['SIGINT', 'SIGTERM'])('leaves nothing behind on %s', async (signal) => {
    const { root, list } = folderWith()
    const { child, done } = start('exec "$NODE" "$BIN" encrypt -o out', { cwd: root, env })
    child.stdin.write(large)
    await vi.waitFor(() => expect(list()).toHaveLength(1), 30_000)
    child.kill(signal)
    expect(await done).toMatchObject({ signal, stderr: '' })
    expect(list()).toEqual([])
  })
})

it('ends quietly on a closed pipe', async () => {
  const script = 'set -o pipefail; everseal encrypt < /dev/zero | everseal decrypt | head -c 3'
  expect(await sh(script, { env })).toMatchObject({ code: 141, stdout: '\0\0\0', stderr: '' })
})

describe('files as people save them', () => {
  const decryptWith = (flag, content, input) =>
    sh(`everseal decrypt ${flag} file`, { cwd: folderWith({ file: content }).root, input })
  const underKey = encryptSync('x', key)
  const password = 'pässword #1'
  const underPassword = encryptSync('x', password, { cost: CHEAP.scrypt })

  it.each([
    `\ufeff${key}\r\n`,
    utf16(`${key}\r\n`),
    utf16(key).swap16(),
    Buffer.from(key, 'utf16le'),
    `# ${generateKey({ id: 'main' })} is retired\n\n"${generateKey()}",\n'${key}' # since May\n`,
    `PORT=80\nexport EVERSEAL_KEYS="${generateKey()},\n  ${key}"\nOTHER_KEY=${generateKey({ id: 'main' })}\n`,
    `$env:EVERSEAL_KEYS = '${key}'`,
  ])('give a key (%#)', async (content) =>
    expect((await decryptWith('--key-file', content, underKey)).stdout).toBe('x'),
  )

  it.each([
    ['', /no key/],
    [`my keys\n${key}\n`, /Line 1 .* is not a key/],
    [`\n${key.slice(0, -1)}\n`, /Line 2 .* is a damaged key/],
    [Buffer.of(0xe9, 10), /not UTF-8/],
  ])('or say what is wrong with it (%#)', async (content, message) =>
    expectFailure(await decryptWith('--key-file', content, underKey), 2, message),
  )

  it.each([
    password,
    `\ufeff${password}\r\n\r\n`,
    utf16(`${password}\r\n`),
    password.normalize('NFD'),
  ])('give a password (%#)', async (content) => {
    expect((await decryptWith('--password-file', content, underPassword)).stdout).toBe('x')
  })

  it.each([
    ['\n', /empty/],
    [`"${password}"`, /quotes/],
    [`${password} \r\n`, /white space/],
    [`# note\n${password}`, /more than one line/],
    [`EVERSEAL_PASSWORD=${password}`, /variable/],
    [Buffer.from(password, 'latin1'), /not UTF-8/],
  ])('or say why it is ambiguous (%#)', async (content, message) =>
    expectFailure(await decryptWith('--password-file', content, underPassword), 2, message),
  )

  it.each([10, 20_000])('give an envelope of %i bytes', async (length) => {
    const text = encryptSync('x'.repeat(length), key)
    for (const input of [
      `\ufeff${text}\r\n`,
      utf16(`${text}\r\n`),
      `"${text}"\n`,
      utf16(`'${text}'`),
      text.replace(/.{76}/g, '$&\r\n'),
    ]) {
      expect((await sh('everseal decrypt', { env, input })).stdout).toHaveLength(length)
    }
  })
})

it('writes with the secret that the flags or the suite call for', async () => {
  const both = { ...env, EVERSEAL_PASSWORD: 'first', OTHER: 'second' }
  for (const [flags, secret] of [
    ['', key],
    ['--suite 1', 'first'],
    ['--password-env OTHER', 'second'],
  ]) {
    expect(
      decryptSync((await sh(`printf x | everseal encrypt ${flags}`, { env: both })).bytes, secret),
    ).toEqual(bytesOf('x'))
  }
})

it('loads a keyring from a module of either kind', async () => {
  const dist = new URL('../../dist/', import.meta.url)
  const make =
    "createKeyring({ keys: process.env.MINE, suite: defineSuite({ id: 200, kdf: 'none', cipher: 'aes-128-ocb' }) })"
  const { root } = folderWith({
    'a.mjs': `import { createKeyring, defineSuite } from '${dist}index.js'\nexport default ${make}`,
    'b.cjs': `const { createKeyring, defineSuite } = require('${dist.pathname}index.cjs')\nmodule.exports = { keyring: ${make} }`,
    'c.mjs': 'export default {}',
  })
  const options = { cwd: root, env: { MINE: key }, input: large }
  expectBytes(
    (await sh('everseal encrypt --config a.mjs | everseal decrypt --config b.cjs', options)).bytes,
    large,
  )
  expectFailure(await sh('everseal encrypt --config c.mjs', options), 2, /must export a keyring/)
  expectFailure(await sh('everseal encrypt --config missing.mjs', options), 2, /did not load/)
})

it('loads a module whose dependencies are links, with a pipe for input', async () => {
  const { root } = applicationWith({
    'a.mjs':
      "import { createKeyring } from 'everseal'\nexport default createKeyring({ keys: process.env.MINE })",
  })
  const script = 'printf x | "$NODE" node_modules/everseal/dist/cli.cjs encrypt --config a.mjs'
  expect(decryptSync((await sh(script, { cwd: root, env: { MINE: key } })).bytes, key)).toEqual(
    bytesOf('x'),
  )
})

it.each([
  [
    "console.log('a banner'); setInterval(() => {}, 1000); const options = { keys: process.env.MINE }",
    0,
  ],
  ['const options = { resolveKey: () => new Promise(() => {}), resolveTimeoutMs: 50 }', 3],
  ['const options = await new Promise(() => {})', 4],
  [
    "const options = { resolveKey: () => new Promise(() => setImmediate(() => { throw new Error('lost') })) }",
    4,
  ],
])('keeps its output and exit code straight when a module does: %s', async (code, expected) => {
  const library = new URL('../../dist/index.js', import.meta.url)
  const { root, list } = folderWith({
    'a.mjs': `import { createKeyring } from '${library}'\n${code}\nexport default createKeyring(options)`,
  })
  const options = { cwd: root, env: { MINE: key }, input: encryptSync('x', key) }
  expect(await sh('everseal decrypt --config a.mjs', options)).toMatchObject({
    code: expected,
    stdout: expected ? '' : 'x',
  })
  await sh('everseal decrypt --config a.mjs -o out', options)
  expect(list()).toEqual(expected ? ['a.mjs'] : ['a.mjs', 'out'])
})

it('refuses what would lose or blur a secret', async () => {
  const { root, read } = folderWith({
    keys: key,
    twice: `EVERSEAL_KEYS=${key}\nEVERSEAL_KEYS=${generateKey()}`,
  })
  for (const flag of [
    'key-file',
    'password-file',
    'config',
    'legacy cryptr --legacy-secret-file',
  ]) {
    const result = await sh(`everseal decrypt --${flag} keys -o keys -f`, { cwd: root })
    expectFailure(result, 2, /holds the secret/)
  }
  expect(read('keys', 'utf8')).toBe(key)
  expectFailure(await sh('everseal encrypt --key-file twice', { cwd: root }), 2, /set twice/)
  expectFailure(await sh("EVERSEAL_PASSWORD=$'caf\\xe9' everseal encrypt"), 2, /not UTF-8/)
  expectFailure(await sh("everseal encrypt --context $'caf\\xe9'", { env }), 2, /not UTF-8/)
})

it('inspects a file, a pipe or an argument, escaping what it shows', async () => {
  const { root, read } = folderWith({ plain: large })
  await sh('everseal encrypt plain -o sealed', { cwd: root, env })
  for (const script of ['everseal inspect sealed --json', 'cat sealed | everseal inspect --json']) {
    expect(JSON.parse((await sh(script, { cwd: root })).stdout)).toEqual(inspect(read('sealed')))
  }
  const metadata = { 'a\x1b[2J': '\x9b\u202e\n\x7f' }
  const stored = encryptSync('x', key, { metadata })
  const [table, json] = [
    await sh(`everseal inspect ${stored}`),
    await sh(`everseal inspect ${stored} --json`),
  ]
  expect(table.stdout).toMatch(/key id +main/)
  expect(table.stdout + json.stdout).toMatch(/^[ -~\n]+$/)
  expect(JSON.parse(json.stdout).metadata).toEqual(metadata)
})

describe('legacy formats', () => {
  it('are read with their options, each flag applying to the format before it', async () => {
    const [cryptr, iron] = [
      typical('cryptr', ({ options }) => options.saltLength === 10),
      typical('iron', ({ options }) => options.encryption),
    ]
    const flags = [
      '--legacy cryptr --legacy-secret-env A',
      ...Object.entries(cryptr.options).map(([name, value]) => `--legacy-option ${name}=${value}`),
      '--legacy iron --legacy-secret-env B --legacy-option encryption.algorithm=aes-128-ctr',
      '--legacy-option encryption.iterations=1000 --legacy-option integrity.iterations=500',
    ].join(' ')
    for (const { blob, value } of [cryptr, iron]) {
      expect(
        (
          await sh(`everseal decrypt ${flags}`, {
            env: { A: cryptr.secret, B: iron.secret },
            input: utf16(`${blob}\r\n`),
          })
        ).stdout,
      ).toBe(value)
    }
  })

  it('take binary blobs and secrets', async () => {
    const { secret, blob, value } = typical('evilcrypt')
    const script =
      'everseal decrypt --legacy evilcrypt --legacy-secret-file key --legacy-secret-encoding base64'
    expect(
      (
        await sh(script, {
          cwd: folderWith({ key: `${Buffer.from(secret).toString('base64')}\n` }).root,
          input: blob,
        })
      ).stdout,
    ).toBe(value)
  })

  it('need consent and a secret, and take none as an argument', async () => {
    const options = { env: { A: 'x' }, input: 'x' }
    expectFailure(
      await sh('everseal decrypt --legacy crypto-js --legacy-secret-env A', options),
      2,
      /--allow-unauthenticated/,
    )
    expectFailure(await sh('everseal decrypt --legacy cryptr', options), 2, /--legacy-secret-env/)
    expectFailure(
      await sh('everseal decrypt --legacy basic-crypto --legacy-option hmacKey=k', options),
      2,
      /--legacy-option-env/,
    )
  })

  it.each([
    typical('rails-active-record'),
    typical('node-cipheriv', ({ options }) => options.layout?.includes('|')),
    typical('openssl-enc', ({ blob }) => typeof blob === 'string' && blob.trim().includes('\n')),
  ])(
    'are identified, with flags that then work ($format)',
    async ({ secret, blob, value, options }) => {
      const isText = typeof secret === 'string'
      const env = {
        A: isText ? secret : Buffer.from(secret).toString('hex'),
        B: options.key_derivation_salt ?? 'other',
      }
      const spelling = isText ? '' : '--legacy-secret-encoding hex'
      const second = isText ? '--legacy-secret-env B' : ''
      const { stdout } = await sh(`everseal identify --legacy-secret-env A ${second} ${spelling}`, {
        env,
        input: blob,
      })
      expect(
        (await sh(`everseal decrypt ${stdout.split('\n')[1]}`, { env, input: blob })).stdout,
      ).toBe(value)
    },
  )

  it('are listed by shape, or not found', async () => {
    const input = `${typical('fernet').blob}\r\n${encryptSync('x', key)}\r\n`
    expect(JSON.parse((await sh('everseal identify --json', { input })).stdout)).toMatchObject({
      samples: 2,
      envelopes: 1,
      matches: [
        'fernet',
        'django-fernet-fields',
        'django-fernet-encrypted-fields',
        'django-cryptography',
      ].map((format) => ({ format, confidence: 'shape' })),
    })
    expect(await sh('everseal identify', { input: 'plain words' })).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/No known format/),
    })
  })
})
