// A busy process has loaded libsodium. The project "without libsodium" tests the other state.
import { loadEngine } from '../../src/platform/node/libsodium.js'

loadEngine()
