#!/usr/bin/env node
import { availableParallelism } from 'node:os'
import { CommanderError } from 'commander'
import { IN_COMMAND } from '../keys/stores/memory.js'
import { EXIT, reportFailure, reportStall } from './failure.js'
import { createProgram } from './program.js'

// Derivations run on this pool, which would otherwise leave all but four cores idle.
process.env.UV_THREADPOOL_SIZE ??= String(Math.max(4, availableParallelism() + 1))

// What the command writes is kept, so a config that it loads must not make keys that are not.
Reflect.set(globalThis, IN_COMMAND, true)

// A failed write is reported through its callback. This keeps it from being thrown as well.
process.stdout.on('error', () => {})
process.stderr.on('error', () => {})

/** Exits outright, since open input or a configured module's handles would keep the process waiting. */
function exit(code?: number): void {
  process.stderr.write('', () => process.exit(code ?? process.exitCode))
}

function fail(error: unknown): void {
  if (!(error instanceof CommanderError)) exit(reportFailure(error))
  else process.stdout.write('', () => exit(error.exitCode === 0 ? 0 : EXIT.usage))
}

process.on('uncaughtException', fail)
process.on('beforeExit', () => exit(reportStall()))

createProgram()
  .parseAsync()
  .then(() => exit(), fail)
