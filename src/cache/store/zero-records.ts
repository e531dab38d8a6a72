// A store's table of zeroed ranges. See format.ts.
import { crc32 } from 'node:zlib';
import type { RecordedZero } from '../../sd/blocks.js';
import { FREE_SEAL, ZERO_RECORD_BYTES } from './format.js';

const OWNER_AT = 16;
const SEAL_AT = 20;

export class ZeroRecords {
  private readonly bytes: Buffer;
  private readonly words: Int32Array;

  constructor(
    memory: ArrayBuffer,
    at: number,
    private readonly count: number,
  ) {
    this.bytes = Buffer.from(memory, at, count * ZERO_RECORD_BYTES);
    this.words = new Int32Array(memory, at, this.bytes.length / 4);
  }

  /** The bytes of a table whose records are all free. */
  static blank(count: number): Buffer {
    const free = Buffer.alloc(ZERO_RECORD_BYTES);
    free.writeInt32LE(FREE_SEAL, SEAL_AT);
    return Buffer.alloc(count * ZERO_RECORD_BYTES, free);
  }

  seal(cd: number, { record, fba, lengthFbas }: RecordedZero): void {
    const at = record * ZERO_RECORD_BYTES;
    this.bytes.writeDoubleLE(fba, at);
    this.bytes.writeDoubleLE(lengthFbas, at + 8);
    this.bytes.writeUInt32LE(cd, at + OWNER_AT);
    Atomics.store(this.words, (at + SEAL_AT) / 4, this.sealFor(at));
  }

  unseal(record: number): void {
    Atomics.store(this.words, (record * ZERO_RECORD_BYTES + SEAL_AT) / 4, FREE_SEAL);
  }

  /** Those that are not free. One that fails its check has the descriptor -1. */
  sealed(): (RecordedZero & { readonly cd: number })[] {
    const { bytes, words } = this;
    const sealed = [];
    for (let record = 0, at = 0; record < this.count; record++, at += ZERO_RECORD_BYTES) {
      const seal = words[(at + SEAL_AT) / 4];
      if (seal === FREE_SEAL) continue;
      const cd = seal === this.sealFor(at) ? bytes.readUInt32LE(at + OWNER_AT) : -1;
      sealed.push({ cd, record, fba: bytes.readDoubleLE(at), lengthFbas: bytes.readDoubleLE(at + 8) });
    }
    return sealed;
  }

  /** It is odd, and FREE_SEAL is even. */
  private sealFor(at: number): number {
    return crc32(this.bytes.subarray(at, at + SEAL_AT)) | 1;
  }
}
