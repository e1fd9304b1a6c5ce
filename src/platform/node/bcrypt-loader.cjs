// bcrypt in JavaScript. CommonJS, as x-wing-loader.cjs explains.
exports.loadBcryptJs = () => require('bcryptjs')
