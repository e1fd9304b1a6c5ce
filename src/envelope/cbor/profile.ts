// The part of CBOR that envelopes hold. SUITES.md specifies it.

export const MAX_DEPTH = 64
export const MAX_BIGINT_BYTES = 1024

export const TAG_DATE = 1
export const TAG_BIGINT = 2
export const TAG_NEGATIVE_BIGINT = 3
export const TAG_SET = 258
export const TAG_MAP = 259
