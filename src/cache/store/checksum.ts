// A record's checksum. It is on the path of every write, where CRC-32 costs five times as much.
// For each 128 bytes of the dirty FBAs, in order: sum = sum × 33 + their sixteen 64-bit words, modulo 2^64.
// The sum is then mixed with the record's other fields.
import { afterRun, runLength, runStart } from '../../sd/blocks.js';

const FBA_WORDS = 64;

// Kept in a typed array, the sum stays in a register and no BigInt is allocated.
const sum = new BigInt64Array(1);
const halves = new Int32Array(sum.buffer);

function add(w: BigInt64Array, from: number, to: number): void {
  for (let i = from; i < to; i += 16) {
    // prettier-ignore
    sum[0] = BigInt.asIntN(64, sum[0] * 33n
      + w[i] + w[i + 1] + w[i + 2] + w[i + 3] + w[i + 4] + w[i + 5] + w[i + 6] + w[i + 7]
      + w[i + 8] + w[i + 9] + w[i + 10] + w[i + 11] + w[i + 12] + w[i + 13] + w[i + 14] + w[i + 15]);
  }
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** The seal of the page that starts at word `at`. */
export function sealOf(words: BigInt64Array, at: number, cd: number, block: number, mask: number): number {
  halves[0] = halves[1] = 0;
  for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
    const from = at + runStart(rest) * FBA_WORDS;
    add(words, from, from + runLength(rest) * FBA_WORDS);
  }
  return (mix(mix(mix(placeHash(cd, block, mask), halves[0]), halves[1]), 0) & ~0xff) | mask;
}

/** The seal of a page whose data has not been summed yet. */
export function provisionalSealOf(cd: number, block: number, mask: number): number {
  return (mix(placeHash(cd, block, mask), 0) & ~0xff) | mask;
}

function placeHash(cd: number, block: number, mask: number): number {
  return mix(mix(mix(1, cd | (mask << 16)), block | 0), (block / 2 ** 32) | 0);
}
