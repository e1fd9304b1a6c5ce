/** Where something is missing its tests are skipped, except in .ci/run. */
export function required(name, found) {
  if (!found && process.env.EVERSEAL_TEST_EVERYTHING) throw new Error(`${name} is missing`)
  return found
}

/** A server's URL, from .ci/servers. */
export function serverUrl(name) {
  return required(`EVERSEAL_TEST_${name}`, process.env[`EVERSEAL_TEST_${name}`])
}
