// The manual's samples are compiled beside the official clients, which shows that each fits without a cast.
import { readFileSync, symlinkSync } from 'node:fs'
import ts from 'typescript'
import { expect, it } from 'vitest'
import { ROOT } from '../../support/application.js'
import { folderWith } from '../../support/folder.js'
import { HERE, hasClients } from './support.js'

const BARE_CLIENT = `import { KMSClient } from '@aws-sdk/client-kms'
import { awsKms } from 'everseal/keys'
// @ts-expect-error
awsKms({ client: new KMSClient(), keyId: 'alias/app' })`

it.skipIf(!hasClients)(
  'compiles the samples against the official clients',
  { timeout: 300_000 },
  () => {
    const page = readFileSync(`${ROOT}docs/key-storage.md`, 'utf8')
    const samples = [...page.matchAll(/^```(?:ts|typescript)\n(.*?)^```/gms)].map(
      ([, code]) => code,
    )
    expect(samples.length).toBeGreaterThan(2)
    const files = Object.fromEntries([...samples, BARE_CLIENT].map((code, i) => [`${i}.mts`, code]))
    const folder = folderWith(files)
    symlinkSync(`${HERE}node_modules`, folder.path('node_modules'))
    const paths = Object.keys(files).map(folder.path)
    const program = ts.createProgram(paths, {
      strict: true,
      module: ts.ModuleKind.NodeNext,
      target: ts.ScriptTarget.ES2022,
      types: ['node'],
      typeRoots: [`${ROOT}node_modules/@types`],
      paths: { 'everseal/keys': [`${ROOT}src/keys/index.ts`] },
    })
    const problems = paths
      .map((path) => program.getSourceFile(path))
      .flatMap((file) => [
        ...program.getSyntacticDiagnostics(file),
        ...program.getSemanticDiagnostics(file),
      ])
    expect(
      problems.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n')),
    ).toEqual([])
  },
)
