// What the layers above the keyring may know of envelopes. None of it takes a key or lends a buffer.
export { encodeCbor } from './cbor/encode.js'
export {
  associatedData,
  type Context,
  type ContextPart,
  type ContextParts,
  readContext,
  readNewContext,
} from './context.js'
export {
  CHUNK_LENGTH,
  EPOCH_LENGTH,
  FLAG_STREAM,
  FLAGS_OFFSET,
  isKeyId,
  KEY_ID_OFFSET,
  LEAST_LENGTH,
  LENGTH_FIELD,
  MAGIC,
  MAGIC_BASE64,
  MAGIC_HEX,
  MAX_OVERHEAD,
  NAMES_MAGIC,
  SUITE_OFFSET,
} from './format.js'
export { inspect, isEnvelope } from './inspect.js'
export { readPad } from './payload.js'
export {
  formOf,
  formOfCell,
  hasKnownBeginning,
  leadingText,
  longestStored,
  notAnEnvelope,
  type Output,
  readOutput,
  readStored,
  type Stored,
  unwrapLines,
  withoutHexPrefix,
} from './stored.js'
