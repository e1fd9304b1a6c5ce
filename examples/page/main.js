// Whatever the user gives reaches the page through `value` and `textContent`, never as markup.
import { decrypt, encrypt } from 'everseal'
import { decryptStream, encryptStream } from 'everseal/stream'
import { layOut } from './layout.js'

const [secret, context, plain, envelope, status, layout, drop, file] = [
  'secret',
  'context',
  'plain',
  'envelope',
  'status',
  'layout',
  'drop',
  'file',
].map((id) => document.getElementById(id))
const main = document.querySelector('main')
const options = () => ({ context: context.value || undefined })

function report(error) {
  status.textContent = error.code ? `${error.message} [${error.code}]` : String(error)
}

async function work(action) {
  if (main.ariaBusy === 'true') return
  main.ariaBusy = 'true'
  status.textContent = 'Working…'
  try {
    status.textContent = secret.value ? await action() : 'Enter a password or a key first.'
  } catch (error) {
    report(error)
  }
  main.ariaBusy = 'false'
}

function showLayout() {
  const [body] = layout.tBodies
  body.replaceChildren()
  status.textContent = ''
  try {
    for (const cells of envelope.value ? layOut(envelope.value) : []) {
      const row = body.insertRow()
      for (const text of cells) row.insertCell().textContent = text
      row.cells[2].className = 'bytes'
    }
  } catch (error) {
    report(error)
  }
  layout.hidden = body.rows.length === 0
}

function asText(value) {
  if (typeof value === 'string') return value
  if (value instanceof Uint8Array) return new TextDecoder().decode(value)
  const spelt = (_, item) =>
    item instanceof Map || item instanceof Set
      ? [...item]
      : typeof item === 'bigint'
        ? String(item)
        : item
  return JSON.stringify(value, spelt, 2)
}

async function convert(chosen) {
  const start = await chosen.slice(0, 4).text()
  const isSealed = start === 'EVSL' || start.startsWith('\x11T\ufffd')
  const stream = (isSealed ? decryptStream : encryptStream)(secret.value, options())
  // Nothing is offered until the whole stream has passed.
  const pieces = []
  await chosen
    .stream()
    .pipeThrough(stream)
    .pipeTo(new WritableStream({ write: (piece) => void pieces.push(piece) }))

  const link = document.createElement('a')
  link.href = URL.createObjectURL(new Blob(pieces, { type: 'application/octet-stream' }))
  link.download = isSealed ? chosen.name.replace(/\.evsl$/, '') : `${chosen.name}.evsl`
  link.click()
  setTimeout(URL.revokeObjectURL, 60_000, link.href)
  return `${isSealed ? 'Decrypted' : 'Encrypted'} to ${link.download}.`
}

document.getElementById('encrypt').onclick = () =>
  work(async () => {
    envelope.value = await encrypt(plain.value, secret.value, options())
    showLayout()
    return 'Encrypted.'
  })

document.getElementById('decrypt').onclick = () =>
  work(async () => {
    plain.value = asText(await decrypt(envelope.value, secret.value, options()))
    return 'Decrypted, and verified.'
  })

envelope.oninput = showLayout
drop.ondragover = (event) => event.preventDefault()
drop.ondrop = (event) => {
  event.preventDefault()
  const [dropped] = event.dataTransfer.files
  if (dropped) work(() => convert(dropped))
}
file.onchange = () => {
  const [chosen] = file.files
  file.value = ''
  if (chosen) work(() => convert(chosen))
}
showLayout()
