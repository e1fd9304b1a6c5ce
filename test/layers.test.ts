// Who may import what. ARCHITECTURE.md gives the reasons.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, sep } from 'node:path'
import ts from 'typescript'
import { expect, it } from 'vitest'
import { ROOT } from './support/application.js'

const LAYERS = [
  '.',
  'platform',
  'kdf',
  'suites',
  'envelope',
  'keyring',
  'columns stores legacy stream auth',
  'keys',
  'orm jobs',
  'cli',
]
const source = join(ROOT, 'src')
const folderOf = (file) => dirname(file).split(sep)[0]
const layerOf = (file) => LAYERS.findIndex((layer) => layer.split(' ').includes(folderOf(file)))

const files = readdirSync(source, { recursive: true }).filter((file) => file.endsWith('.ts'))
const namedBy = (file) =>
  ts
    .preProcessFile(readFileSync(join(source, file), 'utf8'))
    .importedFiles.map(({ fileName }) => fileName)

/** Every import of one file by another, those of types alone included. */
const allImports = files.flatMap((file) =>
  namedBy(file)
    .filter((name) => name.startsWith('.'))
    .map((name) => [file, join(dirname(file), name)]),
)
const imports = allImports.filter(
  ([file, imported]) => file !== 'index.ts' && folderOf(imported) !== folderOf(file),
)

it('imports in one direction', () => {
  expect(imports.filter(([file, imported]) => layerOf(imported) >= layerOf(file))).toEqual([])
})

it('reaches the keyring through its door, and envelopes through their index', () => {
  const inward = imports.filter(
    ([file, imported]) =>
      !['keyring', 'cli'].includes(folderOf(file)) &&
      ['keyring', 'envelope'].includes(folderOf(imported)),
  )
  expect(new Set(inward.map(([, imported]) => imported))).toEqual(
    new Set([join('keyring', 'door.js'), join('envelope', 'index.js')]),
  )
})

it('leaves the choice of a platform to the build, below the door', () => {
  const direct = imports.filter(
    ([file, imported]) => layerOf(file) <= LAYERS.indexOf('keyring') && /node|web/.test(imported),
  )
  expect(direct.map(([file]) => file)).toEqual([join('keyring', 'generate-pair.ts')])
})

it('keeps columns free of Node and of drivers', () => {
  const names = files.filter((file) => folderOf(file) === 'columns').flatMap(namedBy)
  expect(names).toContain('../keyring/door.js')
  expect(names.filter((name) => !name.startsWith('.'))).toEqual([])
})

it('has no circle of imports, even of types alone', () => {
  const importsOf = (file) =>
    allImports.filter(([from]) => from === file).map(([, to]) => to.replace(/\.js$/, '.ts'))
  const graph = new Map(files.map((file) => [file, importsOf(file)]))
  const circular = files.filter((file) => {
    const reached = new Set(graph.get(file))
    for (const one of reached) for (const next of graph.get(one) ?? []) reached.add(next)
    return reached.has(file)
  })
  expect(circular).toEqual([])
})
