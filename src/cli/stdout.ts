// Keeps standard output for the command's result alone.

const { stdout, stderr } = process
const write = stdout.write.bind(stdout)

export function writeStdout(bytes: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) =>
    write(bytes, (error) => (error ? reject(error) : resolve())),
  )
}

/** From here on, whatever other code logs goes to standard error and not into the data. */
export function divertLogging(): void {
  stdout.write = stderr.write.bind(stderr)
}
