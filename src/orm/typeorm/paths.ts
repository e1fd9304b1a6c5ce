// Reads and replaces a property inside embedded entities.
import type { ObjectLiteral } from 'typeorm'

export function valueAt(object: ObjectLiteral, path: string): unknown {
  return path.split('.').reduce((node, key) => node?.[key], object)
}

/** Leaves `object` as it is. The result inherits from it, so that an entity's getters still answer. */
export function withValueAt(object: ObjectLiteral, path: string, value: unknown): ObjectLiteral {
  const [key = '', ...rest] = path.split('.')
  const changed = rest.length > 0 ? withValueAt(object[key] ?? {}, rest.join('.'), value) : value
  const own = Object.getOwnPropertyDescriptors({ ...object, [key]: changed })
  return Object.create(new Proxy(object, { get: (target, name) => Reflect.get(target, name) }), own)
}
