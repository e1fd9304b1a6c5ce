import { execFileSync } from 'node:child_process'
import { existsSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const require = createRequire(import.meta.url)
const MODULES = fileURLToPath(new URL('../../node_modules', import.meta.url))

const MODELS = `
model User {
  id         Int     @id
  name       String? @default("anonymous")
  ssn        String? // no @default("here")
  email      String? @unique
  card       Bytes?
  phone      String?
  phoneIndex String? @map("phone_index")
  posts      Post[]

  @@unique([name, email])
  @@map("users")
}

model Post {
  id     Int     @id
  body   String?
  data   String?
  author Int?
  user   User?   @relation(fields: [author], references: [id])
  tags   Tag[]

  @@map("posts")
}

model Tag {
  id     Int   @id
  postId Int   @map("post")
  post   Post  @relation(fields: [postId], references: [id])

  @@map("tags")
}`

export const tablesFor = (provider) => [
  `CREATE TABLE users (id integer PRIMARY KEY, name text, ssn text, email text UNIQUE,
    card ${provider === 'sqlite' ? 'blob' : 'bytea'}, phone text, phone_index text)`,
  'CREATE TABLE posts (id integer PRIMARY KEY, body text, data text, author integer)',
  'CREATE TABLE tags (id integer PRIMARY KEY, post integer)',
]

/** Generates a client in `folder`, and returns the path of its TypeScript entry point. */
export function generateClient(folder, provider, models = MODELS) {
  const modules = join(folder, 'node_modules')
  if (!existsSync(modules)) symlinkSync(MODULES, modules, 'junction')
  const schema = `generator client {
  provider = "prisma-client"
  output = "./generated"
  previewFeatures = ["strictUndefinedChecks"]
}
datasource db {
  provider = "${provider}"
}
${models}`
  writeFileSync(join(folder, 'schema.prisma'), schema)
  execFileSync(process.execPath, [require.resolve('prisma/build/index.js'), 'generate'], {
    cwd: folder,
    stdio: 'pipe',
    // Generating never runs the schema engine, but downloads it unless this names a file.
    env: { ...process.env, PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' },
  })
  return join(folder, 'generated', 'client.ts')
}
