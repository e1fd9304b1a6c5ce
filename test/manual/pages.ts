// The pages of the manual, and the code in them.
import { readdirSync, readFileSync } from 'node:fs'
import ts from 'typescript'
import { expect } from 'vitest'
import { ROOT } from '../support/application.js'

export const pages = [
  ...readdirSync(ROOT),
  ...readdirSync(`${ROOT}docs`, { recursive: true }).map((name) => `docs/${name}`),
]
  .filter((path) => path.endsWith('.md'))
  .map((path) => ({ path, text: readFileSync(ROOT + path, 'utf8') }))

export const isGuide = ({ path }) => path === 'README.md' || path.startsWith('docs/guides/')

/** In the order in which one project follows them. */
export const GUIDES = [
  'encrypt-a-column',
  'leave-another-library',
  'rotate-a-key',
  'tenants',
  'key-service',
  'deploy',
].map((name) => `docs/guides/${name}.md`)

export function blocksOf(page) {
  const { text } = pages.find(({ path }) => path === page)
  return [...text.matchAll(/^```(\w+)\n(.*?)^```/gms)].map(({ 1: language, 2: code, index }) => ({
    language,
    code,
    heading: text
      .slice(0, index)
      .match(/(?<=^###? ).*/gm)
      ?.at(-1),
  }))
}

/** Compiles each file strictly, and writes its JavaScript beside it. */
export function compile(application, names) {
  const program = ts.createProgram(names.map(application.path), {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2022,
    types: ['node'],
    typeRoots: [application.path('node_modules/@types')],
  })
  const problems = [...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics]
  expect(
    problems.map(
      ({ file, messageText }) =>
        `${file?.fileName}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`,
    ),
  ).toEqual([])
}
