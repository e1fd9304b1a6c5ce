module.exports = require('bcryptjs')
