// The wrappers that everseal/keys offers.

export { type AwsKmsClient, type AwsKmsOptions, awsKms } from './aws.js'
export { type AzureKeyVaultClient, type AzureKeyVaultOptions, azureKeyVault } from './azure.js'
export { type GcpKmsClient, type GcpKmsOptions, gcpKms } from './gcp.js'
export { type KeyWrapperOptions, keyWrapper } from './key.js'
export { type VaultTransitOptions, vaultTransit } from './vault.js'
export type { UnwrapRequest, Wrapper, WrapRequest } from './wrapper.js'
