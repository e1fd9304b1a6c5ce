// Usage: RUNTIME main.js INPUT.json
import { readFileSync } from 'node:fs'
import process from 'node:process'
import { exercise } from './exercise.js'

console.log(JSON.stringify(await exercise(JSON.parse(readFileSync(process.argv[2], 'utf8')))))
