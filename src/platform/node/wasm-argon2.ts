// Argon2id of one lane from libsodium's WebAssembly, for a bundle that has no native package.
import type { Step } from '../../task.js'
import { concat, inThisRealm } from '../bytes.js'
import type { Argon2Cost, KdfInput } from '../types.js'
import { type Binary, binary, instantiate } from './libsodium.js'
import { inJavaScript } from './optional.js'

const SALT_LENGTH = 16
const SHORTEST_OUTPUT = 16
const ARGON2ID = 2
const PAGE_BYTES = 65_536

/** Its memory is addressed by signed 32-bit numbers. */
const MAX_MEMORY_KIB = 2 ** 20

/** One run of crypto_pwhash. Each has an instance to itself, as memory that has grown is never given back. */
interface Job {
  readonly pages: number
  /** The salt, the password, and room for the output. */
  readonly bytes: Uint8Array
  readonly length: number
  readonly passes: number
  readonly memoryBytes: number
}

function here(
  compiled: Binary,
  { pages, bytes, length, passes, memoryBytes }: Job,
): Uint8Array | undefined {
  const sodium = instantiate(compiled)
  if (sodium === undefined) return undefined
  sodium.memory.grow(pages)
  const heap = new Uint8Array(sodium.memory.buffer)
  const salt = sodium.malloc(bytes.length)
  const [password, output] = [salt + SALT_LENGTH, salt + bytes.length - length]
  heap.set(bytes, salt)
  const status = sodium.argon2(
    output,
    length,
    0,
    password,
    output - password,
    0,
    salt,
    passes,
    0,
    memoryBytes,
    ARGON2ID,
  )
  const key = heap.slice(output, output + length)
  heap.fill(0)
  return status === 0 ? key : undefined
}

/** `instantiate` and `here` again, as text: a bundler would lose a file, and could rewrite a function. */
const IN_WORKER = `
const { parentPort, workerData } = require('node:worker_threads')
const { module: wasm, names, pages, bytes, length, passes, memoryBytes } = workerData
const imports = {}
for (const { module: group, name } of WebAssembly.Module.imports(wasm))
  (imports[group] ??= {})[name] = () => name === names.random ? require('node:crypto').randomInt(2 ** 32) : 0
const { exports: sodium } = new WebAssembly.Instance(wasm, imports)
sodium[names.init]()
sodium[names.memory].grow(pages)
const heap = new Uint8Array(sodium[names.memory].buffer)
const salt = sodium[names.malloc](bytes.length)
const [password, output] = [salt + ${SALT_LENGTH}, salt + bytes.length - length]
heap.set(bytes, salt)
const status = sodium[names.argon2](output, length, 0, password, output - password, 0, salt, passes, 0, memoryBytes, ${ARGON2ID})
const key = heap.slice(output, output + length)
heap.fill(0)
bytes.fill(0)
if (status === 0) parentPort.postMessage(key, [key.buffer])
`

/** Settles only once the worker has ended, so that its memory is free before the next one starts. */
async function inWorker(compiled: Binary, job: Job): Promise<Uint8Array | undefined> {
  const { Worker } = process.getBuiltinModule('node:worker_threads')
  // It takes none of the application's flags, which may preload agents.
  const worker = new Worker(IN_WORKER, {
    eval: true,
    execArgv: [],
    env: {},
    workerData: { ...compiled, ...job },
  })
  return new Promise((resolve, reject) => {
    let key: Uint8Array | undefined
    worker
      .once('message', (sent: Uint8Array) => {
        key = inThisRealm(sent)
      })
      .once('error', reject)
      .once('exit', () => resolve(key))
  })
}

/** Undefined where it cannot take these parameters. If libsodium refuses, or the worker fails, JavaScript takes over. */
export function wasmArgon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> | undefined {
  const { password, salt, length } = input
  const fits = salt.length === SALT_LENGTH && length >= SHORTEST_OUTPUT
  const compiled =
    fits && cost.lanes === 1 && cost.memoryKiB <= MAX_MEMORY_KIB ? binary() : undefined
  if (compiled === undefined) return undefined

  function newJob(): Job {
    const bytes = concat(salt, password, new Uint8Array(length))
    const memoryBytes = cost.memoryKiB * 1024
    // It also keeps a table of addresses, of 2 bytes for each KiB.
    const pages = Math.ceil((memoryBytes * 1.01 + bytes.length) / PAGE_BYTES)
    return { pages, bytes, length, passes: cost.passes, memoryBytes }
  }
  return {
    sync() {
      const job = newJob()
      try {
        return here(compiled, job) ?? inJavaScript.argon2(input, cost).sync()
      } finally {
        job.bytes.fill(0)
      }
    },
    async async() {
      const job = newJob()
      const key = await inWorker(compiled, job).catch(() => undefined)
      job.bytes.fill(0)
      return key ?? inJavaScript.argon2(input, cost).async()
    },
  }
}
