// On Node, few programs ever need @noble, so it loads on first use.
import { once } from '../once.js'
import { portable } from '../portable.js'
import { loadNoble } from './on-demand/loaders.cjs'

export const noble = once(loadNoble)
export const inJavaScript = portable(noble)
