import { addressOf } from './memory.js';

/** The kernel's IOV_MAX. */
export const MAX_SEGMENTS = 1024;

/** Asking koffi for an address costs about as much as a small read. */
const bufferAddresses = new WeakMap<ArrayBufferLike, number>();

/** A reusable `struct iovec[]` (64-bit, little-endian) that merges neighbouring segments. */
export class IoVector {
  private readonly words = new Uint32Array(MAX_SEGMENTS * 4);
  /** What `readv` and `writev` take. */
  readonly address = addressOf(this.words);
  count = 0;
  lengthBytes = 0;
  private endAddress = -1;

  clear(): void {
    this.count = 0;
    this.lengthBytes = 0;
    this.endAddress = -1;
  }

  push(address: number, lengthBytes: number): void {
    if (address === this.endAddress) {
      this.words[this.count * 4 - 2] += lengthBytes;
    } else {
      if (this.count === MAX_SEGMENTS) throw new RangeError('too many segments for one system call');
      const at = this.count++ * 4;
      this.words[at] = address >>> 0;
      this.words[at + 1] = address / 2 ** 32;
      this.words[at + 2] = lengthBytes;
    }
    this.endAddress = address + lengthBytes;
    this.lengthBytes += lengthBytes;
  }

  /** Replaces its content. The addresses are valid while the segments are referenced. */
  fill(segments: readonly Uint8Array[]): void {
    this.clear();
    for (const segment of segments) {
      let base = bufferAddresses.get(segment.buffer);
      if (base === undefined) bufferAddresses.set(segment.buffer, (base = addressOf(segment) - segment.byteOffset));
      this.push(base + segment.byteOffset, segment.length);
    }
  }

  addressAt(index: number): number {
    return this.words[index * 4] + this.words[index * 4 + 1] * 2 ** 32;
  }

  lengthAt(index: number): number {
    return this.words[index * 4 + 2];
  }
}
