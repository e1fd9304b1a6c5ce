import type { Flow, FlowOptions } from '../stream/flow.js'
import { pump } from '../stream/pump.js'
import type { Input } from './input.js'
import type { Destination } from './output.js'
import { formatBytes, type ReportProgress, withProgressBar } from './progress-bar.js'

export function transfer(
  input: Input,
  output: Destination,
  createFlow: (options: FlowOptions) => Flow,
): Promise<void> {
  function run(report?: ReportProgress): Promise<void> {
    const flow = createFlow({ onProgress: ({ bytesRead }) => report?.(bytesRead, input.size) })
    return output.write((sink) => pump(input.pieces, flow, sink))
  }
  // A bar would be drawn over the output.
  return output.isTerminal ? run() : withProgressBar(formatBytes, run)
}
