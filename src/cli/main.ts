#!/usr/bin/env node
import { availableParallelism } from 'node:os'
import { CommanderError } from 'commander'
import { EXIT, reportFailure } from './failure.js'
import { createProgram } from './program.js'

// Derivations run on this pool, which would otherwise leave all but four cores idle.
process.env.UV_THREADPOOL_SIZE ??= String(Math.max(4, availableParallelism() + 1))

// A failed write is reported through its callback. This keeps it from being thrown as well.
process.stdout.on('error', () => {})
process.stderr.on('error', () => {})

createProgram()
  .parseAsync()
  .catch((error: unknown) => {
    if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : EXIT.usage
    // Input that is still open would keep the process waiting.
    else reportFailure(error).then((code) => process.exit(code))
  })
