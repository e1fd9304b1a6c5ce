export const SDK_FORMATS = {}
