// Moves a large input through encryption or decryption to its destination.
import type { Flow, FlowOptions } from '../stream/flow.js'
import { pump } from '../stream/pump.js'
import type { Input } from './input.js'
import type { Destination } from './output.js'
import { formatBytes, progressBar } from './progress-bar.js'

/**
 * Node allocates each chunk's output, and glibc may return that memory to the system after every
 * collection, which can triple the time. Freeing one large block raises its threshold for doing so:
 * see M_MMAP_THRESHOLD in mallopt(3). The block is never touched, so it takes no memory.
 */
function keepFreedMemory(): void {
  Buffer.allocUnsafeSlow(30 * 2 ** 20)
}

export async function transfer(
  input: Input,
  output: Destination,
  createFlow: (options: FlowOptions) => Flow,
): Promise<void> {
  keepFreedMemory()
  // A bar would be drawn over the output.
  const bar = output.isTerminal ? undefined : progressBar(formatBytes)
  const flow = createFlow({ onProgress: ({ bytesRead }) => bar?.report(bytesRead, input.size) })
  await output.write((sink) => pump(input.pieces, flow, sink)).finally(bar?.clear)
}
