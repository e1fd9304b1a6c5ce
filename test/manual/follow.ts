// Follows a guide as its reader would: saves its files, and runs its scripts and commands in order.
import { mkdirSync } from 'node:fs'
import { transformSync } from 'esbuild'
import { expect } from 'vitest'
import { scripts } from '../../package.json'
import { sh } from '../support/command.js'
import { blocksOf, compile } from './pages.js'

export const STAND_INS = `npx() { "$@"; }; npm() { [[ "$*" =~ ^(install.everseal|ci|test|run.(${Object.keys(scripts).join('|')}))$ ]]; }`

export const stepsOf = (page) =>
  blocksOf(page).map((block) => ({
    ...block,
    file: block.code.match(/^\/\/ (\S+\.ts)\n/)?.[1],
  }))

/** Checks the types of each step, beside the files that the steps before it saved. */
export function checkTypes(application, pages) {
  const names = pages.flatMap((page) => {
    const guide = page.replace(/\W/g, '-')
    const saved = {}
    return stepsOf(page).flatMap(({ language, code, file = 'script.ts' }, i) => {
      if (language !== 'ts') return []
      saved[file] = code
      mkdirSync(application.path(`${guide}-${i}`))
      for (const [name, text] of Object.entries(saved))
        application.write(`${guide}-${i}/${name}`, text)
      return `${guide}-${i}/${file}`
    })
  })
  application.write('untyped.d.ts', "declare module 'crypto-js'")
  compile(application, [...names, 'untyped.d.ts'])
}

/** A shell in the application, which keeps its variables from one call to the next. */
export function shellIn(application, env) {
  const shell = {
    env,
    transcript: '',
    async run(script) {
      const keep = `node -e "fs.writeFileSync('env.json', JSON.stringify(process.env))"`
      const result = await sh(`set -eo pipefail; ${STAND_INS}\n${script}\n${keep}`, {
        cwd: application.root,
        env: shell.env,
      })
      expect(result.code, script + result.stdout + result.stderr).toBe(0)
      shell.env = JSON.parse(application.read('env.json'))
      shell.transcript += result.stdout + result.stderr
      return result.stdout
    },
    save(file, code) {
      // With an interval that a test can wait for.
      const quick = code.includes('refreshMs')
        ? code
        : code
            .replace('defineKeyset({', '$& refreshMs: 100,')
            .replace('createTenants({', '$& cache: { ttlMs: 500 },')
      application.write(file.replace(/ts$/, 'js'), transformSync(quick, { loader: 'ts' }).code)
    },
  }
  return shell
}

/** Figures and the names of keys vary, and "…" stands for whatever is left out. */
function patternOf(shown) {
  const source = shown
    .replace(/[.*+?^$()[\]{}|\\]/g, '\\$&')
    .replace(/"[^"]+"/g, '"[^"]+"')
    .replace(/\d/g, '\\d')
    .replace(/…\n?/g, '.*?')
  return new RegExp(`^${source}$`, 's')
}

export async function take({ language, code, file }, shell) {
  if (language === 'sh') await shell.run(code)
  else if (language === 'console')
    for (const [, command, shown] of code.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm))
      expect(await shell.run(`${command} 2>&1`)).toMatch(patternOf(shown))
  else {
    shell.save(file ?? 'script.ts', code)
    if (!file) await shell.run('node script.js')
  }
}

export async function follow(page, shell) {
  for (const step of stepsOf(page)) await take(step, shell)
}
