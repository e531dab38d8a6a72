// Keeps the bytes of writes that have to wait, as the next request overwrites the buffer that they came in.
import { lazyFunction } from '../../os/libc.js';
import { copyMemory, mapMemory, viewMemory } from '../../os/memory.js';

const MADV_DONTNEED = 4;
const SMALLEST_BYTES = 4096;
/** Idle buffers beyond this give their pages back. They stay mapped, so no view of one ever dangles. */
const MAX_IDLE_RESIDENT_BYTES = 16 << 20;

const madvise = lazyFunction<[number, number, number]>('int madvise(uintptr_t, size_t, int)');

export interface Payload {
  readonly address: number;
  /** A power of two long. */
  readonly memory: Uint8Array;
}

export class PayloadPool {
  private readonly idleBySize = new Map<number, { resident: Payload[]; emptied: Payload[] }>();
  private idleResidentBytes = 0;

  keep(fromAddress: number, lengthBytes: number): Payload {
    const payload = this.take(Math.max(SMALLEST_BYTES, 2 ** Math.ceil(Math.log2(lengthBytes))));
    copyMemory(payload.address, fromAddress, lengthBytes);
    return payload;
  }

  release(payload: Payload): void {
    const sizeBytes = payload.memory.length;
    const idle = this.idleBySize.get(sizeBytes)!;
    if (this.idleResidentBytes + sizeBytes <= MAX_IDLE_RESIDENT_BYTES) {
      this.idleResidentBytes += sizeBytes;
      idle.resident.push(payload);
    } else {
      madvise(payload.address, sizeBytes, MADV_DONTNEED);
      idle.emptied.push(payload);
    }
  }

  private take(sizeBytes: number): Payload {
    let idle = this.idleBySize.get(sizeBytes);
    if (!idle) this.idleBySize.set(sizeBytes, (idle = { resident: [], emptied: [] }));
    if (idle.resident.length > 0) this.idleResidentBytes -= sizeBytes;
    const reused = idle.resident.pop() ?? idle.emptied.pop();
    if (reused) return reused;
    const address = mapMemory(sizeBytes);
    return { address, memory: new Uint8Array(viewMemory(address, sizeBytes)) };
  }
}
