// Keeps copies of a batch's small replies, to send them in one burst. A caller with a queue of requests falls asleep
// between replies that come one by one, and waking it costs several times as much as the copy.
import type { IoVector } from '../../os/io-vector.js';
import { copyMemory, mapPresentMemory } from '../../os/memory.js';
import { MAX_BATCH } from './intake.js';

/** The most data in a request or reply that is worth keeping others waiting for. */
export const SMALL_TRANSFER_BYTES = 16 * 1024;
const HEADER_ROOM_BYTES = 64;

export class Outbox {
  private readonly address = mapPresentMemory(MAX_BATCH * (HEADER_ROOM_BYTES + SMALL_TRANSFER_BYTES));
  private readonly ends = new Int32Array(MAX_BATCH);
  private count = 0;

  constructor(private readonly deliver: (address: number, lengthBytes: number) => void) {}

  /** False if it has no room. */
  add(reply: IoVector): boolean {
    if (this.count === MAX_BATCH || reply.lengthBytes > HEADER_ROOM_BYTES + SMALL_TRANSFER_BYTES) return false;
    let at = this.count > 0 ? this.ends[this.count - 1] : 0;
    for (let index = 0; index < reply.count; at += reply.lengthAt(index++)) {
      copyMemory(this.address + at, reply.addressAt(index), reply.lengthAt(index));
    }
    this.ends[this.count++] = at;
    return true;
  }

  flush(): void {
    for (let index = 0, at = 0; index < this.count; at = this.ends[index++]) {
      this.deliver(this.address + at, this.ends[index] - at);
    }
    this.count = 0;
  }
}
