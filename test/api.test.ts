// The public surface. A change to a snapshot may add to it, and must never take away.
import { join } from 'node:path'
import ts from 'typescript'
import { expect, it } from 'vitest'
import { exports as entryPoints } from '../package.json'
import { createProgram } from '../src/cli/program.js'
import { ROOT } from './support/application.js'

it('keeps its exports and their types', async () => {
  const entries = Object.entries(entryPoints).filter(([, entry]) => entry.import)
  const files = entries.map(([, entry]) => join(ROOT, entry.import.types))
  const program = ts.createProgram(files, {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2022,
    skipLibCheck: true,
  })
  const checker = program.getTypeChecker()
  const printer = ts.createPrinter({ removeComments: true })
  const declarations = new Map()

  // Types that are not exported are part of the surface too, through those that mention them.
  function collect(given) {
    const symbol =
      given && given.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(given) : given
    for (const node of symbol?.declarations ?? []) {
      const file = node.getSourceFile()
      const isOurs =
        file.fileName.startsWith(join(ROOT, 'dist')) &&
        (node.parent === file || ts.isVariableDeclaration(node))
      if (!isOurs || declarations.has(node)) continue
      declarations.set(node, printer.printNode(ts.EmitHint.Unspecified, node, file))
      const visit = (child) =>
        void (ts.isIdentifier(child)
          ? collect(checker.getSymbolAtLocation(child))
          : child.forEachChild(visit))
      visit(node)
    }
  }

  const names = entries.map(([name], i) => {
    const symbols = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(files[i])),
    )
    symbols.forEach(collect)
    return `${name.replace('.', 'everseal')}: ${symbols
      .map((symbol) => symbol.name)
      .sort()
      .join(', ')}`
  })
  const classes = [...declarations.keys()]
    .filter(ts.isClassDeclaration)
    .map(({ name }) => name.text)
  expect(classes).toEqual(['EversealError'])
  const internals = /\b(Task|Step|Aead|Door|HeldSecret|ForeignCipher|Schema|Dialect)\b/g
  expect([...declarations.values()].join().match(internals)).toBeNull()
  await expect(
    `${[...names, '', ...[...declarations.values()].sort()].join('\n')}\n`,
  ).toMatchFileSnapshot('snapshots/api.txt')
})

it('keeps its commands and flags', async () => {
  const linesOf = (parent, prefix = '') =>
    parent.commands.flatMap((command) => [
      `${prefix}${command.name()} ${command.usage()}`,
      ...command.options.map(({ flags }) => `  ${flags}`),
      ...linesOf(command, `${command.name()} `),
    ])
  const lines = linesOf(createProgram())
  await expect(`${lines.join('\n')}\n`).toMatchFileSnapshot('snapshots/command.txt')
})
