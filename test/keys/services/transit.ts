// How a stub of Vault's transit engine answers.
import { ECHO, masterKey, TOKEN } from './support.js'

const bytes = (text) => Buffer.from(text, 'base64')
export const refusal = (status, text = '') => [status, { errors: [`${text} ${ECHO} ${TOKEN}`] }]

export function transit({ ignoresData = false } = {}) {
  const master = masterKey()
  return ({ path, body }) => {
    const data = bytes(ignoresData ? '' : body.associated_data)
    if (path.includes('/encrypt/')) {
      const sealed = master.seal(bytes(body.plaintext), data)
      return [200, { data: { ciphertext: `vault:v1:${sealed.toString('base64')}` } }]
    }
    const plaintext = master.open(bytes(body.ciphertext.slice(9)), data)?.toString('base64')
    return plaintext
      ? [200, { data: { plaintext } }]
      : refusal(400, 'cipher: message authentication failed')
  }
}
