export function loadBcryptJs(): typeof import('bcryptjs')
