// Moves bytes through a flow so that reading, the cipher and writing overlap.
import type { FileHandle } from 'node:fs/promises'
import type { Allocate, Flow } from './codec.js'

/** Resolves once the bytes may be overwritten. */
export type Sink = (bytes: Uint8Array) => Promise<void>

const PIECE_LENGTH = 2 ** 20

/** For a promise that is awaited later, so that an early failure is not reported as unhandled. */
export function inBackground<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {})
  return work
}

/** Each piece is good until the next is asked for. */
export async function* readAhead(file: FileHandle): AsyncGenerator<Uint8Array> {
  const buffers = [new Uint8Array(PIECE_LENGTH), new Uint8Array(PIECE_LENGTH)] as const
  let reading = file.read(buffers[0], 0, PIECE_LENGTH, null)
  for (let turn = 1; ; turn++) {
    const { buffer, bytesRead } = await reading
    if (bytesRead === 0) return
    reading = inBackground(file.read(buffers[turn % 2] as typeof buffer, 0, PIECE_LENGTH, null))
    yield buffer.subarray(0, bytesRead)
  }
}

export async function pump(
  source: AsyncIterable<Uint8Array>,
  flow: Flow,
  sink: Sink,
): Promise<void> {
  // One buffer is filled while the other is written.
  let [filling, draining] = [new Uint8Array(0), new Uint8Array(0)]
  let writing = Promise.resolve()

  const allocate: Allocate = (length) => {
    if (filling.length < length) filling = new Uint8Array(length)
    return filling.subarray(0, length)
  }

  async function send(output: Uint8Array): Promise<void> {
    if (output.length === 0) return
    await writing
    writing = inBackground(sink(output))
    ;[filling, draining] = [draining, filling]
  }

  try {
    for await (const piece of source) await send(await flow.write(piece, allocate))
    await send(await flow.end(allocate))
    await writing
  } finally {
    await writing.catch(() => {})
    flow.close()
    filling.fill(0)
    draining.fill(0)
  }
}
