// libsodium as WebAssembly. It survives bundling, and works on messages that lie in its own memory.
import { Buffer } from 'node:buffer'
import { randomInt } from 'node:crypto'
import { once } from '../once.js'
import { loadLibsodium } from './on-demand/loaders.cjs'

// Node's types have none for WebAssembly.
declare const WebAssembly: {
  Module: (new (bytes: Uint8Array) => object) & { imports(module: object): Import[] }
  Instance: new (module: object, imports: object) => { exports: Record<string, unknown> }
}
type Import = { module: string; name: string }

export interface Binary {
  readonly module: object
  readonly names: ReturnType<typeof loadLibsodium>['names']
}

/** Every argument is an address or a length. A 64-bit length takes two, the low half first. */
type Call = (...args: number[]) => number

export interface Libsodium {
  readonly memory: { readonly buffer: ArrayBuffer; grow(pages: number): number }
  readonly malloc: Call
  readonly seal: Call
  readonly open: Call
  readonly sha256: Call
  readonly extract: Call
  readonly expand: Call
  readonly argon2: Call
}

/** Undefined where it is switched off, or the runtime forbids compiling it, as workerd does. */
export const binary = once((): Binary | undefined => {
  try {
    if (process.env.EVERSEAL_NO_SODIUM) return undefined
    const { base64, names } = loadLibsodium()
    return { module: new WebAssembly.Module(Buffer.from(base64, 'base64')), names }
  } catch {
    return undefined
  }
})

/** Undefined if there is no room for its memory. */
export function instantiate({ module, names }: Binary): Libsodium | undefined {
  // Beside random numbers, it asks only to abort or to grow its memory. Zero refuses the growth.
  const imports: Record<string, Record<string, Call>> = {}
  for (const { module: group, name } of WebAssembly.Module.imports(module))
    imports[group] = {
      ...imports[group],
      [name]: name === names.random ? () => randomInt(2 ** 32) : () => 0,
    }
  try {
    const { exports } = new WebAssembly.Instance(module, imports)
    const { init, ...sodium } = Object.fromEntries(
      Object.entries(names).map(([ours, theirs]) => [ours, exports[theirs]]),
    )
    return (init as Call)() === 0 ? (sodium as unknown as Libsodium) : undefined
  } catch {
    return undefined
  }
}
