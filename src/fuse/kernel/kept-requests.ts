// Keeps the requests that have to wait, as the next read overwrites the buffer that they came in.
import { lazyFunction } from '../../os/libc.js';
import { copyMemory } from '../../os/memory.js';
import { pageBytes } from '../../os/page-size.js';
import { type RequestMemory, type Slot, SLOT_REQUEST_AT_BYTES } from './request-memory.js';
import { PAYLOAD_AT_BYTES, type RequestId } from './request.js';

const MADV_REMOVE = 9;
/** Idle slots beyond this give back all pages but their first. They stay mapped, so no view of one ever dangles. */
const MAX_IDLE_RESIDENT_BYTES = 16 << 20;
const IS_WHOLE = 1;
const REQUEST = SLOT_REQUEST_AT_BYTES / 4;
const SLOT_PAYLOAD_AT_BYTES = SLOT_REQUEST_AT_BYTES + PAYLOAD_AT_BYTES;

const madvise = lazyFunction<[number, number, number]>('int madvise(uintptr_t, size_t, int)');

export class KeptRequest implements RequestId {
  constructor(readonly slot: Slot) {}

  get address(): number {
    return this.slot.address + SLOT_REQUEST_AT_BYTES;
  }
  get wholeBytes(): number {
    return this.slot.words[REQUEST];
  }
  get idLow(): number {
    return this.slot.words[REQUEST + 2];
  }
  get idHigh(): number {
    return this.slot.words[REQUEST + 3];
  }
  /** Of a write. */
  get payload(): Uint8Array {
    return this.slot.bytes.subarray(SLOT_PAYLOAD_AT_BYTES, SLOT_REQUEST_AT_BYTES + this.wholeBytes);
  }
}

export class KeptRequests {
  /** What an earlier server had kept. It may have answered them since. */
  readonly inherited: KeptRequest[] = [];
  private readonly pageBytes = pageBytes();
  private readonly idleBySize = new Map<number, { resident: KeptRequest[]; emptied: KeptRequest[] }>();
  private idleResidentBytes = 0;

  constructor(private readonly memory: RequestMemory) {
    for (const slot of memory.earlierSlots) {
      if (slot.words[IS_WHOLE]) this.inherited.push(new KeptRequest(slot));
      else this.release(new KeptRequest(slot));
    }
  }

  keep(fromAddress: number, wholeBytes: number): KeptRequest {
    const payloadRoom = 2 ** Math.ceil(Math.log2(Math.max(1, wholeBytes - PAYLOAD_AT_BYTES)));
    const kept = this.take(Math.ceil((SLOT_PAYLOAD_AT_BYTES + payloadRoom) / this.pageBytes) * this.pageBytes);
    copyMemory(kept.address, fromAddress, wholeBytes);
    kept.slot.words[IS_WHOLE] = 1;
    return kept;
  }

  release(kept: KeptRequest): void {
    const { address, bytes, words } = kept.slot;
    words[IS_WHOLE] = 0;
    const idle = this.idleOf(bytes.length);
    if (this.idleResidentBytes + bytes.length <= MAX_IDLE_RESIDENT_BYTES) {
      this.idleResidentBytes += bytes.length;
      idle.resident.push(kept);
    } else {
      madvise(address + this.pageBytes, bytes.length - this.pageBytes, MADV_REMOVE);
      idle.emptied.push(kept);
    }
  }

  private take(slotBytes: number): KeptRequest {
    const idle = this.idleOf(slotBytes);
    if (idle.resident.length > 0) this.idleResidentBytes -= slotBytes;
    return idle.resident.pop() ?? idle.emptied.pop() ?? new KeptRequest(this.memory.addSlot(slotBytes));
  }

  private idleOf(slotBytes: number): { resident: KeptRequest[]; emptied: KeptRequest[] } {
    let idle = this.idleBySize.get(slotBytes);
    if (!idle) this.idleBySize.set(slotBytes, (idle = { resident: [], emptied: [] }));
    return idle;
  }
}
