// What a user would give identify along with a vector's blob.

export function hintsOf({ format, secret, options }) {
  const { key_derivation_salt, hmacKey, passphrase, password, signingKey } = options
  const salt = ['spring-security', 'django-fernet-encrypted-fields'].includes(format)
    ? options.salt
    : undefined
  const second = key_derivation_salt ?? hmacKey ?? passphrase ?? password ?? signingKey ?? salt
  const table = options.table ?? options.tableName ?? options.collectionId
  const column = options.attribute ?? options.fieldName ?? (table && '_ct')
  return { secrets: second === undefined ? [secret] : [secret, second], names: { table, column } }
}

/** No search can find associated data, and each would try every slow KDF before it gave up. */
export const isGuessable = ({ options }) =>
  !(options.aad || options.associatedData || options.associated_data || options.auth_data)
