/** Loaded at need: it takes a noticeable part of a start, and a plain mount of a file has no use for it. */
export function loadCrypto(): typeof import('node:crypto') {
  return process.getBuiltinModule('node:crypto');
}
