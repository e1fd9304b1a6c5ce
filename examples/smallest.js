// The least that an application can import. The benchmark weighs its browser bundle.
import { decrypt, encrypt } from 'everseal'

encrypt('hello', 'a password')
  .then((note) => decrypt(note, 'a password'))
  .then(console.log)
