// Sequelize attaches the instance and its values to its errors, which are then logged or sent as JSON.
import type { Model } from './internals.js'

type Method = (this: unknown, ...args: unknown[]) => Promise<unknown>

const HOLDERS = ['instance', 'record', 'value', 'values']
const CONCEALED = Symbol.for('everseal.sequelize.concealed.1')

/** Code that asks for them by name still gets them. */
function conceal(error: unknown): void {
  if (typeof error !== 'object' || error === null) return
  for (const name of HOLDERS)
    if (Object.hasOwn(error, name)) Reflect.defineProperty(error, name, { enumerable: false })
  for (const inner of [Reflect.get(error, 'errors')].flat()) conceal(inner)
}

function wrap(owner: object, name: string): void {
  const original: Method = Reflect.get(owner, name)
  const value: Method = async function (...args) {
    try {
      return await original.apply(this, args)
    } catch (error) {
      if (/^(Sequelize|AggregateError$)/.test((error as Error | undefined)?.name ?? ''))
        conceal(error)
      throw error
    }
  }
  Object.defineProperty(owner, name, { value, writable: true, configurable: true })
}

/** Every other method that validates or saves an instance goes through one of these. */
export function concealValuesInErrors(model: Model): void {
  if (Object.hasOwn(model, CONCEALED)) return
  Object.defineProperty(model, CONCEALED, { value: true })
  for (const name of ['validate', 'save']) wrap(Reflect.get(model, 'prototype'), name)
  for (const name of ['upsert', 'bulkCreate']) wrap(model, name)
}
