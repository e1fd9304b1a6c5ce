// All of everseal/keys that needs no Node built-in.
export type { KeyState } from './document.js'
export {
  type CreateKeysetOptions,
  createKeyset,
  defineKeyset,
  type KeyInfo,
  type Keyset,
  openKeyset,
  type RestoreOptions,
  type RewrapOptions,
} from './keyset.js'
export type { KeysetSource } from './source.js'
export type { KeysetStore, StoreRequest } from './stores/store.js'
export { textStore } from './stores/text.js'
export { createTenants, type TenantId, type Tenants, type TenantsOptions } from './tenants.js'
export * from './wrappers/index.js'
