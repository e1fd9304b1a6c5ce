export { type KeyWrapperOptions, keyWrapper } from './key.js'
export type { UnwrapRequest, Wrapper, WrapRequest } from './wrapper.js'
