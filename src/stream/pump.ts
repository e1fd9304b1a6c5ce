// Moves bytes through a flow so that reading, the cipher and writing overlap.
import type { FileHandle } from 'node:fs/promises'
import { type Allocate, type Flow, untilAborted } from './flow.js'

/** Resolves once the bytes may be overwritten. */
export type Sink = (bytes: Uint8Array) => Promise<void>

const PIECE_LENGTH = 2 ** 20

/** For a promise that is awaited later, so that an early failure is not reported as unhandled. */
export function inBackground<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {})
  return work
}

/** Each piece is good until the next is asked for. */
export async function* readPieces(
  file: FileHandle,
  signal?: AbortSignal,
): AsyncGenerator<Uint8Array> {
  let [current, spare] = [new Uint8Array(PIECE_LENGTH), new Uint8Array(PIECE_LENGTH)]
  const read = async (into: Uint8Array): Promise<number> =>
    (await file.read(into, 0, PIECE_LENGTH, null)).bytesRead
  // A read from an idle pipe cannot be called off, and would hold the process up.
  const mayReadAhead = (await file.stat()).isFile()
  let ahead: Promise<number> | undefined
  for (;;) {
    const length = await untilAborted(ahead ?? read(current), signal)
    if (length === 0) return
    ahead = mayReadAhead ? inBackground(read(spare)) : undefined
    yield current.subarray(0, length)
    ;[current, spare] = [spare, current]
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
