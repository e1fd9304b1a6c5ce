// Suite 7's KEM, when running from source. The build puts ../../x-wing-kem.ts in its place.

module.exports = require('@noble/post-quantum/hybrid.js')
