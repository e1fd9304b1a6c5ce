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
export type { KeysetHealth } from './refresher.js'
export type { KeysetSource } from './source.js'
export { type MemoryStoreOptions, memoryStore } from './stores/memory.js'
export type { KeysetStore, StoreRequest } from './stores/store.js'
export { textStore } from './stores/store.js'
export {
  createTenants,
  type RewrapTenantsOptions,
  type RewrapTenantsReport,
  type TenantFailure,
  type TenantId,
  type TenantInfo,
  type Tenants,
  type TenantsOptions,
} from './tenants.js'
export { type AwsKmsClient, type AwsKmsOptions, awsKms } from './wrappers/aws.js'
export {
  type AzureKeyVaultClient,
  type AzureKeyVaultOptions,
  azureKeyVault,
} from './wrappers/azure.js'
export { type GcpKmsClient, type GcpKmsOptions, gcpKms } from './wrappers/gcp.js'
export { type KeyWrapperOptions, keyWrapper } from './wrappers/key.js'
export { type VaultTransitOptions, vaultTransit } from './wrappers/vault.js'
export type { UnwrapRequest, Wrapper, WrapRequest } from './wrapping.js'
