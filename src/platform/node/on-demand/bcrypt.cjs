// bcrypt in JavaScript, for where the native package is missing.

module.exports = require('bcryptjs')
