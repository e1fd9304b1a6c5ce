export const DATABASE_FORMATS = {}
