module.exports = require('@noble/post-quantum/hybrid.js')
