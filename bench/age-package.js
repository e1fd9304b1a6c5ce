// Usage: age-package.js encrypt|decrypt INPUT OUTPUT, with the identity in ./age.key.
import { createReadStream, createWriteStream, readFileSync } from 'node:fs'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { Decrypter, Encrypter, identityToRecipient } from 'age-encryption'

const [verb, input, output] = process.argv.slice(2)
const identity = readFileSync('age.key', 'utf8').trim().split('\n').at(-1)
const [encrypter, decrypter] = [new Encrypter(), new Decrypter()]
encrypter.addRecipient(await identityToRecipient(identity))
decrypter.addIdentity(identity)

const source = ReadableStream.from(createReadStream(input))
const result = await (verb === 'encrypt' ? encrypter.encrypt(source) : decrypter.decrypt(source))
await pipeline(Readable.fromWeb(result), createWriteStream(output))
