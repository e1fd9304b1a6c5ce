/** A server's URL, from .ci/servers. Without one its tests are skipped, except in .ci/run. */
export function serverUrl(name) {
  const url = process.env[`EVERSEAL_TEST_${name}`]
  if (!url && process.env.EVERSEAL_TEST_EVERYTHING)
    throw new Error(`EVERSEAL_TEST_${name} is not set`)
  return url
}
