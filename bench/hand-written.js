// What everything is measured against: AES-256-GCM as one writes it with node:crypto.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'

export const CONTEXT = 'users.ssn'
const key = randomBytes(32)

export const handWritten = {
  name: 'hand-written node:crypto',
  seal(text, context = CONTEXT) {
    const iv = randomBytes(12)
    const cipher = createCipheriv('aes-256-gcm', key, iv).setAAD(Buffer.from(context))
    const parts = [iv, cipher.update(text, 'utf8'), cipher.final(), cipher.getAuthTag()]
    return Buffer.concat(parts).toString('base64')
  },
  open(stored, context = CONTEXT) {
    const bytes = Buffer.from(stored, 'base64')
    const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, 12))
    decipher.setAAD(Buffer.from(context)).setAuthTag(bytes.subarray(-16))
    const plain = decipher.update(bytes.subarray(12, -16))
    decipher.final()
    return plain.toString()
  },
}
