// Follows a guide as its reader would: saves its files, and runs its scripts and commands in order.
import { mkdirSync } from 'node:fs'
import { transformSync } from 'esbuild'
import { expect } from 'vitest'
import { scripts } from '../../package.json'
import { sh } from '../support/command.js'
import { blocksOf, compile } from './pages.js'

export const STAND_INS = `npx() { "$@"; }; npm() { [[ "$*" =~ ^(install.everseal|ci|test|run.(${Object.keys(scripts).join('|')}))$ ]]; }`

/** Blank lines part the changes. One that only adds lines goes at the end of the file. */
function patched(text, diff) {
  for (const change of diff.split(/(?<=\n)\n/)) {
    const [before, after] = [/^\+.*\n/gm, /^-.*\n/gm].map((other) =>
      change.replace(other, '').replace(/^./gm, ''),
    )
    if (before) expect(text.split(`\n${before}`), change).toHaveLength(2)
    text = before ? text.replace(`\n${before}`, () => `\n${after}`) : text + after
  }
  return text
}

/** The steps of one project. A step that changes a file has all of that file, and `files` has all of the project. */
export function stepsOf(...pages) {
  const files = {}
  return pages.flatMap((page) =>
    blocksOf(page).map(({ language, code, heading }) => {
      const [title, file] = /^\/\/ (\S+\.ts)\n/.exec(code) ?? []
      if (!file) return { page, heading, language, code, files: { ...files } }
      files[file] = language === 'diff' ? patched(files[file], code.slice(title.length)) : code
      return { page, heading, language: 'ts', code: files[file], file, files: { ...files } }
    }),
  )
}

/** Checks the types of each step, beside the files that the steps before it saved. */
export function checkTypes(application, steps) {
  const names = steps.flatMap(({ language, code, files, file = 'script.ts' }, i) => {
    if (language !== 'ts') return []
    mkdirSync(application.path(`step-${i}`))
    for (const [name, text] of Object.entries({ ...files, [file]: code }))
      application.write(`step-${i}/${name}`, text)
    return `step-${i}/${file}`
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
    // A client's pool would keep a script running.
    shell.save(file ?? 'script.ts', file ? code : `${code}process.exit()`)
    if (!file) await shell.run('node script.js')
  }
}
