// The ring of a log's file, by position.
import type { LocalFile } from '../../../os/local-files.js';
import { FBA_BYTES } from '../../../scsi/block-device.js';
import { nextPage, PAGE_BYTES, RECORD_HEADER_BYTES, RING_AT, sumsOf, type LogRecord } from './format.js';

export class Ring {
  constructor(
    readonly file: LocalFile,
    readonly sizeBytes: number,
  ) {}

  /** What lies past the end of the file reads as zeros. */
  async read(position: number, lengthBytes: number): Promise<Buffer> {
    const bytes = Buffer.alloc(lengthBytes);
    for (const [offsetBytes, part] of this.partsOf(position, bytes)) await this.file.read(offsetBytes, part);
    return bytes;
  }

  async write(position: number, bytes: Buffer): Promise<void> {
    for (const [offsetBytes, part] of this.partsOf(position, bytes)) await this.file.write(offsetBytes, part);
  }

  /** A part of a record's data. Undefined if that fails its checksums. */
  async dataOf(record: LogRecord, fba: number, lengthFbas: number): Promise<Buffer | undefined> {
    const from = (fba - record.fba) * FBA_BYTES;
    const to = from + lengthFbas * FBA_BYTES;
    // A copy, as the record's memory goes to another once it is durable.
    if (record.bytes) return Buffer.from(record.bytes.subarray(RECORD_HEADER_BYTES + from, RECORD_HEADER_BYTES + to));
    const firstPage = Math.floor(from / PAGE_BYTES);
    const start = firstPage * PAGE_BYTES;
    const end = Math.min(nextPage(to), record.lengthFbas * FBA_BYTES);
    const pages = await this.read(record.position + RECORD_HEADER_BYTES + start, end - start);
    const isIntact = sumsOf(pages).every((sum, index) => sum === record.sums?.[firstPage + index]);
    return isIntact ? pages.subarray(from - start, to - start) : undefined;
  }

  private partsOf(position: number, bytes: Buffer): [offsetBytes: number, part: Buffer][] {
    const at = position % this.sizeBytes;
    const fits = this.sizeBytes - at;
    if (bytes.length <= fits) return [[RING_AT + at, bytes]];
    return [
      [RING_AT + at, bytes.subarray(0, fits)],
      [RING_AT, bytes.subarray(fits)],
    ];
  }
}
