import type { SdbcError } from '../os/errors.js';
import type { IoVector } from '../os/io-vector.js';
import { copyMemory } from '../os/memory.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { BLOCK_BYTES, blockOf, maskOf } from './blocks.js';
import { callOut } from './events.js';
import { DONE, type Status } from './flags.js';
import type { BufHandle, HandleCallbacks } from './interface.js';
import { PageMemory } from './page-memory.js';
import { RangeLock } from './range-locks.js';
import { TransferBuilder } from './transfers.js';

const NO_CALLBACKS: HandleCallbacks = {};
const NO_MEMORY = PageMemory.allocate(1);

/** `busy` is a call in progress; `ready` holds a buffer. */
type HandleState = 'idle' | 'busy' | 'ready' | 'freed';

export class Handle implements BufHandle {
  cd = -1;
  fba = 0;
  lengthFbas = 0;
  flags = 0;
  status: Status = DONE;
  error: SdbcError | undefined;

  state: HandleState = 'idle';
  disk: { readonly cd: number } | undefined;
  readonly lock = new RangeLock();
  firstBlock = 0;
  blockCount = 0;
  /** The module fills these in: a page for each block of the range. */
  memory = NO_MEMORY;
  pages = new Int32Array(2);
  /** Whether the present call has had to wait for the disk. */
  waited = false;
  private segments: readonly Uint8Array[] | undefined;

  constructor(
    readonly callbacks = NO_CALLBACKS,
    /** Made by `allocBuf`, and freed with its buffer. */
    readonly temporary = false,
    /**
     * Its holder frees each buffer promptly, and untouched after one write. So others wait for it where they would be
     * refused, and the cache takes its pages in place of copying them. The library's handles are never brief.
     */
    readonly brief = false,
  ) {}

  static brief(): Handle {
    return new Handle(NO_CALLBACKS, false, true);
  }

  get vec(): readonly Uint8Array[] {
    if (this.state !== 'ready') return this.segments ?? [];
    return (this.segments ??= Object.freeze(this.slices(this.fba, this.lengthFbas)));
  }

  aim(disk: { readonly cd: number }, fba: number, lengthFbas: number, flags: number): void {
    this.disk = disk;
    this.cd = disk.cd;
    this.fba = fba;
    this.lengthFbas = lengthFbas;
    this.flags = flags;
    this.error = undefined;
    this.waited = false;
    this.firstBlock = blockOf(fba);
    this.blockCount = blockOf(fba + lengthFbas - 1) - this.firstBlock + 1;
    if (this.pages.length < this.blockCount) this.pages = new Int32Array(this.blockCount);
  }

  vacate(): void {
    this.state = this.temporary ? 'freed' : 'idle';
    this.disk = this.segments = undefined;
    this.memory = NO_MEMORY;
  }

  /** For a buffer whose pages are numbered from zero in memory of its own. */
  moveToOwnMemory(): void {
    const copy = PageMemory.allocate(this.blockCount);
    copyMemory(copy.address, this.memory.address, this.blockCount * BLOCK_BYTES);
    this.memory = copy;
    this.segments = undefined;
  }

  /** A module calls this before it waits for the disk. */
  disconnect(): void {
    if (this.waited) return;
    this.waited = true;
    const { disconnect } = this.callbacks;
    if (disconnect) callOut(() => disconnect(this));
  }

  slices(fba: number, lengthFbas: number): Uint8Array[] {
    const builder = new TransferBuilder(this.memory);
    for (let block = blockOf(fba), last = blockOf(fba + lengthFbas - 1); block <= last; block++) {
      builder.add(block, maskOf(block, fba, lengthFbas), this.pages[block - this.firstBlock]);
    }
    return builder.finish()[0].segments;
  }

  /** Appends the addresses of a range of the disk's bytes, which the buffer covers. */
  gather(offset: number, lengthBytes: number, into: IoVector): void {
    let at = offset - this.firstBlock * BLOCK_BYTES;
    for (const end = at + lengthBytes; at < end;) {
      const bytes = Math.min(end - at, BLOCK_BYTES - (at % BLOCK_BYTES));
      into.push(this.addressAt(at), bytes);
      at += bytes;
    }
  }

  copyIn(offset: number, lengthBytes: number, fromAddress: number): void {
    this.copy(offset, lengthBytes, fromAddress, true);
  }

  copyOut(offset: number, lengthBytes: number, toAddress: number): void {
    this.copy(offset, lengthBytes, toAddress, false);
  }

  covers(fba: number, lengthFbas: number): boolean {
    return isRange(fba, lengthFbas) && fba >= this.fba && fba + lengthFbas <= this.fba + this.lengthFbas;
  }

  private copy(offset: number, lengthBytes: number, address: number, inward: boolean): void {
    const start = offset - this.firstBlock * BLOCK_BYTES;
    for (let done = 0; done < lengthBytes;) {
      const ours = this.addressAt(start + done);
      let bytes = BLOCK_BYTES - ((start + done) % BLOCK_BYTES);
      while (done + bytes < lengthBytes && this.addressAt(start + done + bytes) === ours + bytes) bytes += BLOCK_BYTES;
      bytes = Math.min(bytes, lengthBytes - done);
      if (inward) copyMemory(ours, address + done, bytes);
      else copyMemory(address + done, ours, bytes);
      done += bytes;
    }
  }

  /** `at` counts from the start of the first block. */
  private addressAt(at: number): number {
    return this.memory.addressOf(this.pages[Math.floor(at / BLOCK_BYTES)]) + (at % BLOCK_BYTES);
  }
}

export function isRange(fba: number, lengthFbas: number): boolean {
  return Number.isSafeInteger(fba) && Number.isSafeInteger(lengthFbas) && fba >= 0 && lengthFbas > 0;
}

export function fbasFor(bytes: number): number {
  return Math.ceil(bytes / FBA_BYTES);
}
