import type { Kem } from '../types.js'

export function loadXWing(): Kem
