// Takes requests from the device: one at a time while callers wait for each answer, and in batches while they queue
// up, so that their answers can go in a burst (see outbox.ts).
import { libc } from '../../os/libc.js';
import { copyMemory } from '../../os/memory.js';
import type { KeptRequest, KeptRequests } from './kept-requests.js';
import type { RequestMemory } from './request-memory.js';
import { BATCH_BYTES, MAX_REQUEST_BYTES, Request } from './request.js';

const read = libc.func('int read(int, uintptr_t, size_t)') as (fd: number, address: number, bytes: number) => number;

export const MAX_BATCH = 32;
const REQUEST_ALIGNMENT_BYTES = 64;

const roomFor = (wholeBytes: number): number =>
  Math.ceil(wholeBytes / REQUEST_ALIGNMENT_BYTES) * REQUEST_ALIGNMENT_BYTES;

export class Intake {
  readonly request: Request;
  private readonly newestRead: Uint32Array;
  /** Where the requests of the batch start. */
  private readonly batch = new Int32Array(MAX_BATCH);
  private batchLength = 0;
  private batchTaken = 0;
  /** An earlier server's requests, which come before any from the device. */
  private replays: KeptRequest[] = [];
  private replaysTaken = 0;

  constructor(
    private readonly fd: number,
    memory: RequestMemory,
    private readonly kept: KeptRequests,
  ) {
    this.request = new Request(memory.intakeAddress);
    this.newestRead = memory.newestRead;
  }

  /** Whether requests have been read and not yet taken. The device does not signal those. */
  get hasMore(): boolean {
    return this.batchTaken < this.batchLength;
  }

  /** False, with errno set, if there is no request. */
  next(): boolean {
    if (!this.hasMore && !(this.replays.length > 0 && this.takeReplay())) this.readBatch();
    if (!this.hasMore) return false;
    this.request.moveTo(this.batch[this.batchTaken++]);
    return true;
  }

  /** Moves `request` through what an earlier server last read. Call this before `next`. */
  *earlierBatch(): Generator<Request> {
    const { request } = this;
    for (let at = 0; at <= this.newestRead[0]; at += roomFor(request.wholeBytes)) {
      request.moveTo(at);
      if (request.wholeBytes === 0) return;
      yield request;
    }
  }

  replay(requests: KeptRequest[]): void {
    this.replays = requests;
  }

  /** Each is a batch of its own, so it has been answered or kept anew by the time that the next is taken. */
  private takeReplay(): boolean {
    if (this.replaysTaken === this.replays.length) {
      for (const request of this.replays.splice(0)) this.kept.release(request);
      return false;
    }
    const { address, wholeBytes } = this.replays[this.replaysTaken++];
    this.newestRead[0] = this.batch[0] = this.batchTaken = 0;
    this.batchLength = 1;
    copyMemory(this.request.address, address, wholeBytes);
    return true;
  }

  private readBatch(): void {
    const { request } = this;
    // Only if the last look found a request too can several be waiting.
    const most = this.batchLength > 0 ? MAX_BATCH : 1;
    this.batchTaken = this.batchLength = 0;
    for (let at = 0; this.batchLength < most && at <= BATCH_BYTES;) {
      // In this order, so that the next server never takes an old payload for a request.
      if (at > 0) request.blank(at);
      this.newestRead[0] = at;
      const wholeBytes = read(this.fd, request.address + at, MAX_REQUEST_BYTES);
      if (wholeBytes <= 0) return;
      this.batch[this.batchLength++] = at;
      at += roomFor(wholeBytes);
    }
  }
}
