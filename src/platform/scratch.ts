import { platform, type Workspace } from './index.js'

export function allocate(length: number): Workspace {
  return platform.wrap(new Uint8Array(length))
}

/**
 * Reuses one buffer for everything that fits in it, because allocating costs more than encrypting
 * a short field. What it hands out is good until the next call: never across a wait or a callback.
 */
export function scratch(capacity: number): (length: number) => Workspace {
  let shared: Workspace | undefined
  return (length) => {
    if (length > capacity) return allocate(length)
    shared ??= allocate(capacity)
    return shared
  }
}
