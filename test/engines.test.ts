import semver from 'semver'
import { expect, it } from 'vitest'
import { engines } from '../package.json'
import { packages } from '../package-lock.json'
import { BUNDLED } from '../tsup.config.js'

it('admits just the versions of Node that all its runtime dependencies admit', () => {
  const isBundled = (path) => BUNDLED.some((name) => path === `node_modules/${name}`)
  const ranges = Object.entries(packages).flatMap(([path, entry]) =>
    path === '' || ((entry.dev || entry.devOptional) && !isBundled(path))
      ? []
      : (entry.engines?.node ?? []),
  )
  // Ranges can first differ only at one of their bounds, or just after it.
  const versions = [engines.node, ...ranges]
    .flatMap((range) => new semver.Range(range).set.flat())
    .flatMap(({ value }) => semver.coerce(value)?.version ?? [])
    .flatMap((bound) => [bound, semver.inc(bound, 'patch')])
  const admittedBy = (all) =>
    versions.filter((version) => all.every((range) => semver.satisfies(version, range)))

  expect(admittedBy([engines.node])).toEqual(admittedBy(ranges))
  expect(packages[''].engines).toEqual(engines)
})
