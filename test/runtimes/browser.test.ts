import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { build, preview } from 'vite'
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { decryptSync, encryptSync, generateKey, generateKeyPair } from '../../src/index.js'
import { applicationWith, ROOT } from '../support/application.js'
import { CHROMIUM, launch } from '../support/browser.js'
import { CHEAP, expectBytes, pattern } from '../support/helpers.js'
import { expectSameAsNode, INPUT, WEB_BACK_ENDS, webLacks } from '../support/portability.js'

const PAGE = `<meta http-equiv="Content-Security-Policy" content="default-src 'self'"><script type="module" src="/main.js"></script>`

async function bundle(main, files = {}) {
  const application = applicationWith({ 'index.html': PAGE, 'main.js': main, ...files })
  await build({ root: application.root, configFile: false, logLevel: 'error' })
  const scripts = readdirSync(application.path('dist/assets')).map((name) =>
    application.read(`dist/assets/${name}`, 'utf8'),
  )
  return { root: application.root, scripts }
}

const SMALLEST =
  "import { decrypt, encrypt } from 'everseal'\nObject.assign(window, { decrypt, encrypt })"

it('bundles for the browser with no Node built-in, no eval and no WebAssembly', async () => {
  const { scripts } = await bundle(SMALLEST)
  expect(scripts.join()).not.toMatch(/["'`]node:|browser-external|\beval\(|\bFunction\(|AGFzbQ/)
})

describe.runIf(CHROMIUM)('in Chromium', { timeout: 180_000 }, () => {
  let browser = {}
  beforeAll(async () => {
    browser = await launch()
  })
  afterAll(() => browser.close())

  async function visit(url) {
    const page = await browser.newPage({ viewport: { width: 1000, height: 900 } })
    const [errors, requests] = [[], []]
    page
      .on('pageerror', (error) => errors.push(error))
      .on('request', (request) => requests.push(request.url()))
    page.on(
      'console',
      (message) => /Content Security/.test(message.text()) && errors.push(message.text()),
    )
    onTestFinished(async () => {
      await page.close()
      expect(errors).toEqual([])
    })
    await page.goto(url)
    return { page, requests }
  }

  async function serve(main, files) {
    const { root } = await bundle(main, files)
    const server = await preview({
      root,
      configFile: false,
      logLevel: 'error',
      preview: { host: '127.0.0.1', port: 0 },
    })
    onTestFinished(() => server.close())
    return visit(server.resolvedUrls.local[0])
  }

  it('the same envelopes are read and written', async () => {
    const files = { 'exercise.js': readFileSync(`${ROOT}test/runtimes/exercise.js`) }
    const { page } = await serve(
      "import { exercise } from './exercise.js'\nwindow.exercise = exercise",
      files,
    )
    await expectSameAsNode(
      await page.evaluate((input) => window.exercise(input), INPUT),
      WEB_BACK_ENDS,
      webLacks,
    )
  })

  it('suite 7 is fetched only when it is used', async () => {
    const { page, requests } = await serve(SMALLEST)
    const scripts = () => requests.filter((url) => url.endsWith('.js')).length
    await page.evaluate((key) => window.encrypt('x', key), generateKey())
    const before = scripts()
    const { publicKey, privateKey } = generateKeyPair()
    expect(
      decryptSync(await page.evaluate((key) => window.encrypt('x', key), publicKey), privateKey),
    ).toBe('x')
    expect(scripts()).toBeGreaterThan(before)
  })

  it('async calls use WebCrypto where they can, and leave the page running', async () => {
    const { page } = await serve(SMALLEST)
    const { turns, used } = await page.evaluate(async () => {
      const [turns, used] = [[0, 0, 0], new Set()]
      for (const name of ['deriveBits', 'encrypt', 'decrypt']) {
        const original = crypto.subtle[name].bind(crypto.subtle)
        crypto.subtle[name] = (...args) => used.add(name) && original(...args)
      }
      for (const i of turns.keys()) {
        const timer = setInterval(() => turns[i]++, 0)
        await window.decrypt(await window.encrypt('x', 'password', { suite: i + 1 }), 'password')
        clearInterval(timer)
      }
      return { turns, used: [...used] }
    })
    expect(used).toEqual(['deriveBits', 'encrypt', 'decrypt'])
    expect(Math.min(...turns)).toBeGreaterThan(0)
  })

  describe('the example page', () => {
    const key = generateKey()
    beforeAll(() => execFileSync('npm', ['run', 'page'], { cwd: ROOT, stdio: 'pipe' }))

    async function openPage(secret) {
      const visited = await visit(pathToFileURL(`${ROOT}examples/page/index.html`).href)
      await visited.page.fill('#secret', secret)
      return visited
    }

    async function press(page, button) {
      await page.click(button)
      await page.waitForSelector('main:not([aria-busy=true])')
    }

    it('encrypts and decrypts text, offline', async () => {
      const { page, requests } = await openPage(key)
      await page.fill('#plain', 'Zoë 🔐')
      await page.fill('#context', 'notes')
      await press(page, '#encrypt')
      expect(decryptSync(await page.inputValue('#envelope'), key, { context: 'notes' })).toBe(
        'Zoë 🔐',
      )
      await page.fill('#context', 'other')
      await press(page, '#decrypt')
      expect(await page.textContent('#status')).toMatch(/AUTH_FAILED/)
      expect(requests.filter((url) => !url.startsWith('file:'))).toEqual([])
    })

    it('lays a pasted envelope out byte by byte, and shows markup as text', async () => {
      const markup = '<img src=x onerror="throw 1"><b>bold</b>'
      const stored = encryptSync(
        markup,
        { id: 'k1', password: 'pw' },
        { cost: CHEAP.scrypt, metadata: { [markup]: markup } },
      )
      const { page } = await openPage('pw')
      await page.fill('#envelope', stored)
      await press(page, '#decrypt')
      expect(await page.inputValue('#plain')).toBe(markup)
      expect(
        (await page.locator('#layout .bytes').allTextContents()).join('').replaceAll(' ', ''),
      ).toBe(Buffer.from(stored, 'base64url').toString('hex'))
      expect(await page.textContent('#layout')).toContain('<b>bold</b>')
      expect(await page.locator('img, b').count()).toBe(0)
      if (process.env.SCREENSHOT)
        await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true })
    })

    it('encrypts a dropped file, and decrypts a chosen one', async () => {
      const { page } = await openPage(key)
      async function downloaded(action) {
        const [download] = await Promise.all([page.waitForEvent('download'), action()])
        return [download.suggestedFilename(), readFileSync(await download.path())]
      }
      const dataTransfer = await page.evaluateHandle(() => {
        const transfer = new DataTransfer()
        transfer.items.add(
          new File([Uint8Array.from({ length: 100_000 }, (_, i) => i % 251)], 'a.bin'),
        )
        return transfer
      })
      const [name, buffer] = await downloaded(() =>
        page.dispatchEvent('#drop', 'drop', { dataTransfer }),
      )
      expectBytes(decryptSync(buffer, key), pattern(100_000))
      const [original, opened] = await downloaded(() =>
        page.setInputFiles('#file', { name, buffer, mimeType: 'application/octet-stream' }),
      )
      expect([name, original]).toEqual(['a.bin.evsl', 'a.bin'])
      expectBytes(opened, pattern(100_000))
    })
  })
})
