// Takes requests from the device: one at a time while callers wait for each answer, and in batches while they queue
// up, so that their answers can go in a burst (see outbox.ts).
import { libc } from '../../os/libc.js';
import { BATCH_BYTES, MAX_REQUEST_BYTES, Request } from './request.js';

const read = libc.func('int read(int, uintptr_t, size_t)') as (fd: number, address: number, bytes: number) => number;

export const MAX_BATCH = 32;
const REQUEST_ALIGNMENT_BYTES = 64;

export class Intake {
  readonly request = new Request();
  /** Where the requests of the batch start. */
  private readonly batch = new Int32Array(MAX_BATCH);
  private batchLength = 0;
  private batchTaken = 0;

  constructor(private readonly fd: number) {}

  /** Whether requests have been read and not yet taken. The device does not signal those. */
  get hasMore(): boolean {
    return this.batchTaken < this.batchLength;
  }

  /** False, with errno set, if there is no request. */
  next(): boolean {
    if (!this.hasMore) this.readBatch();
    if (!this.hasMore) return false;
    this.request.moveTo(this.batch[this.batchTaken++]);
    return true;
  }

  private readBatch(): void {
    // Only if the last look found a request too can several be waiting.
    const most = this.batchLength > 0 ? MAX_BATCH : 1;
    this.batchTaken = this.batchLength = 0;
    for (let at = 0; this.batchLength < most && at <= BATCH_BYTES;) {
      const lengthBytes = read(this.fd, this.request.address + at, MAX_REQUEST_BYTES);
      if (lengthBytes <= 0) return;
      this.batch[this.batchLength++] = at;
      at += Math.ceil(lengthBytes / REQUEST_ALIGNMENT_BYTES) * REQUEST_ALIGNMENT_BYTES;
    }
  }
}
