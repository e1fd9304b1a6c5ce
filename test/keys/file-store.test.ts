import { fileStore } from '../../src/keys/index.js'
import { folderWith } from '../support/folder.js'
import { keepsTheContract } from './store-contract.js'

keepsTheContract(() => fileStore(folderWith().path('keys')))
