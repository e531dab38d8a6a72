// Where requests lie between their read and their reply. With the supervisor's memory that outlasts a server, so that the
// next one can answer them on a kernel that does not send them again (see unanswered.ts).
//
// Version 1, in 32-bit little-endian words, from 1 MiB into the memory; the handle table has the part before.
//
//   the intake   INTAKE_BYTES long. The version, and then where the newest read began, counted from the first request.
//                That starts at FIRST_REQUEST_AT_BYTES, and each further one at the next multiple of 64 from there.
//   slots        one after another, up to a length of 0 or the end. Each has its length in bytes, a 1 if it holds a
//                whole request, and that request at SLOT_REQUEST_AT_BYTES.
import { ftruncateSync, readSync } from 'node:fs';
import { SdbcError } from '../../os/errors.js';
import { mapPresentMemory, viewMemory } from '../../os/memory.js';
import { reserveSync } from '../../os/reserve.js';
import { BUFFER_BYTES, PAYLOAD_AT_BYTES } from './request.js';

const VERSION = 1;
const START_BYTES = 1 << 20;
const LARGEST_PAGE_BYTES = 64 * 1024;
/** These two put a write's payload on the edge of a page, and of a cache line. */
const FIRST_REQUEST_AT_BYTES = 4096 - PAYLOAD_AT_BYTES;
export const SLOT_REQUEST_AT_BYTES = 128 - PAYLOAD_AT_BYTES;
const INTAKE_BYTES = Math.ceil((FIRST_REQUEST_AT_BYTES + BUFFER_BYTES) / LARGEST_PAGE_BYTES) * LARGEST_PAGE_BYTES;

export interface Slot {
  readonly address: number;
  readonly bytes: Uint8Array;
  readonly words: Uint32Array;
}

export class RequestMemory {
  /**
   * Of the first request. If we are killed while the kernel copies to or from a page that it must first fault in, it
   * fails the request with EIO, which no restart can take back. So every page is present.
   */
  readonly intakeAddress: number;
  /** Its one element is where the newest read began. */
  readonly newestRead: Uint32Array;
  /** As an earlier server left them. */
  readonly earlierSlots: Slot[] = [];
  private endBytes = START_BYTES;

  /** Without `fd` nothing outlasts this process. Without `inherits`, what an earlier server left is dropped. */
  constructor(
    private readonly fd: number | undefined,
    inherits: boolean,
  ) {
    if (inherits && this.nextWord() !== VERSION) {
      throw new SdbcError('EPROTO', 'the requests that the last server left unanswered are in an unknown format');
    }
    if (!inherits && fd !== undefined) ftruncateSync(fd, START_BYTES);
    const intake = this.mapNext(INTAKE_BYTES);
    intake.words[0] = VERSION;
    this.intakeAddress = intake.address + FIRST_REQUEST_AT_BYTES;
    this.newestRead = intake.words.subarray(1, 2);
    for (let bytes; (bytes = this.nextWord()) > 0;) this.earlierSlots.push(this.mapNext(bytes));
  }

  get outlastsServer(): boolean {
    return this.fd !== undefined;
  }

  /** `lengthBytes` is a number of whole pages. */
  addSlot(lengthBytes: number): Slot {
    const slot = this.mapNext(lengthBytes);
    slot.words[0] = lengthBytes;
    return slot;
  }

  private nextWord(): number {
    const word = new Uint32Array(1);
    if (this.fd !== undefined) readSync(this.fd, word, 0, word.byteLength, this.endBytes);
    return word[0];
  }

  private mapNext(lengthBytes: number): Slot {
    if (this.fd !== undefined) reserveSync(this.fd, this.endBytes, lengthBytes);
    const address = mapPresentMemory(lengthBytes, this.fd, this.endBytes);
    this.endBytes += lengthBytes;
    const memory = viewMemory(address, lengthBytes);
    return { address, bytes: new Uint8Array(memory), words: new Uint32Array(memory) };
  }
}
