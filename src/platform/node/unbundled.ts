// Loads optional packages that must stay out of a bundle.
import { createRequire } from 'node:module'

/** A `require` that bundlers leave alone. webpack would follow a direct call of `createRequire`. */
export function unbundledRequire(): NodeJS.Require {
  // esbuild empties `import.meta` when it bundles our ESM as CommonJS.
  return Reflect.apply(createRequire, undefined, [import.meta.url ?? __filename])
}
