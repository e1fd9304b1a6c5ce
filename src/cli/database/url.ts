// Which database a command works on.
import { existsSync, realpathSync } from 'node:fs'
import { dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { invalidArgument } from '../../errors.js'
import { notify } from '../notices.js'

/** A relative `file:` URL starts at Prisma's schema up to version 6, and at its config from 7. */
function locateFile(url: string, config: string | undefined): string {
  const [, path, parameters] = /^file:([^?]+)(.*)/s.exec(url.trim()) ?? []
  if (path === undefined || isAbsolute(path)) return url
  const folders = ['.', dirname(config ?? '.')]
    .flatMap((root) => [root, join(root, 'prisma'), join(root, 'prisma', 'schema')])
    .filter((folder) => existsSync(folder))
  const files = folders.map((folder) => resolve(folder, path)).filter((file) => existsSync(file))
  const found = [...new Set(files.map((file) => relative('', realpathSync(file))))]
  if (found.length > 1) {
    throw invalidArgument(
      `DATABASE_URL is a relative path, which could mean ${found.join(' or ')}. Choose one with --db sqlite:PATH.`,
    )
  }
  if (found.length === 0 || existsSync(path)) return url
  notify(`DATABASE_URL is taken to mean ${found[0]}, as there is no ${path} in this folder.`)
  return `file:${found[0]}${parameters}`
}

export function databaseUrl({ db, config }: { db?: string; config?: string }): string {
  const url = db ?? locateFile(process.env.DATABASE_URL ?? '', config)
  if (!url) throw invalidArgument('Give --db, or set DATABASE_URL in the environment or in .env.')
  return url
}
