// The wire structures that the kernel sends, read in place. Offsets count 32-bit little-endian words.
import { type FileHandle, MAX_TRANSFER_BYTES, type NodeId } from '../../fs/filesystem.js';
import { viewMemory } from '../../os/memory.js';
import type { Transfer } from '../page-cache.js';
import { InitFlag, POLL_SCHEDULE_NOTIFY, SetattrField, TransferFlag } from './protocol.js';

const PAGE_BYTES = 4096;
/** Where the arguments start, after `fuse_in_header`. */
const BODY = 10;
/** The header and `fuse_write_in`. */
export const PAYLOAD_AT_BYTES = 80;

/** The 64-bit number that a reply must quote. A double cannot hold it: a resent request has the top bit set. */
export interface RequestId {
  readonly idLow: number;
  readonly idHigh: number;
}

/** The most that a request can be. The kernel refuses to read into less. */
export const MAX_REQUEST_BYTES = PAGE_BYTES + MAX_TRANSFER_BYTES;
/** How far into the buffer a further request may start. */
export const BATCH_BYTES = 256 * 1024;
export const BUFFER_BYTES = BATCH_BYTES + MAX_REQUEST_BYTES;

/** The buffer into which requests are read, and the present one in it. That is gone once its handler returns. */
export class Request implements RequestId, Transfer {
  private readonly bytes: Buffer;
  private readonly words: Uint32Array;
  /** Where the present request starts, in words. */
  private start = 0;

  constructor(readonly address: number) {
    this.bytes = Buffer.from(viewMemory(address, BUFFER_BYTES));
    this.words = new Uint32Array(this.bytes.buffer);
  }

  /** Whatever lies there now reads as a request of no length. */
  blank(offsetBytes: number): void {
    this.words[offsetBytes >> 2] = 0;
  }

  moveTo(offsetBytes: number): void {
    this.start = offsetBytes >> 2;
  }

  get startAddress(): number {
    return this.address + this.start * 4;
  }
  get payloadAddress(): number {
    return this.startAddress + PAYLOAD_AT_BYTES;
  }

  get wholeBytes(): number {
    return this.word(0);
  }
  get opcode(): number {
    return this.word(1);
  }
  get idLow(): number {
    return this.word(2);
  }
  get idHigh(): number {
    return this.word(3);
  }
  get node(): NodeId {
    return this.word(4);
  }
  /** 0 for a caller outside the mount's pid namespace, and for the kernel. */
  get thread(): number {
    return this.word(8);
  }

  // fuse_read_in and fuse_write_in. The arguments of release, fallocate and lseek start in the same way.
  get handle(): FileHandle {
    return this.word(BODY);
  }
  get offset(): number {
    return this.wide(BODY + 2);
  }
  get lengthBytes(): number {
    return this.word(BODY + 4);
  }
  get isDirect(): boolean {
    return (this.word(BODY + 5) & TransferFlag.LOCK_OWNER) !== 0;
  }
  get isPageWriteBack(): boolean {
    return (this.word(BODY + 5) & TransferFlag.WRITE_CACHE) !== 0;
  }
  get fileFlags(): number {
    return this.word(BODY + 8);
  }

  copyTransfer(): Transfer {
    const { node, handle, thread, offset, lengthBytes, isDirect, isPageWriteBack } = this;
    return { node, handle, thread, offset, lengthBytes, isDirect, isPageWriteBack };
  }

  asLookup(): { name: string } {
    const at = (this.start + BODY) * 4;
    return { name: this.bytes.toString('utf8', at, this.bytes.indexOf(0, at)) };
  }

  asOpen(): { flags: number } {
    return { flags: this.word(BODY) };
  }

  asInit(): { major: number; minor: number; flags: number; flags2: number } {
    const [major, minor, , flags, flags2] = this.words.subarray(this.start + BODY);
    return { major, minor, flags, flags2: flags & InitFlag.INIT_EXT ? flags2 : 0 };
  }

  asSetattr(): { handle?: FileHandle; sizeBytes?: number; mode?: number; uid?: number; gid?: number } {
    const given = (field: number, value: number): number | undefined => (this.word(BODY) & field ? value : undefined);
    return {
      handle: given(SetattrField.HANDLE, this.word(BODY + 2)),
      sizeBytes: given(SetattrField.SIZE, this.wide(BODY + 4)),
      mode: given(SetattrField.MODE, this.word(BODY + 17)),
      uid: given(SetattrField.UID, this.word(BODY + 19)),
      gid: given(SetattrField.GID, this.word(BODY + 20)),
    };
  }

  asFallocate(): { lengthBytes: number; mode: number } {
    return { lengthBytes: this.wide(BODY + 4), mode: this.word(BODY + 6) };
  }

  asLseek(): { whence: number } {
    return { whence: this.word(BODY + 4) };
  }

  /** `waiter` names the file in a notification, if somebody waits for one. */
  asPoll(): { waiter?: number } {
    return { waiter: this.word(BODY + 4) & POLL_SCHEDULE_NOTIFY ? this.wide(BODY + 2) : undefined };
  }

  asInterrupt(): RequestId {
    return { idLow: this.word(BODY), idHigh: this.word(BODY + 1) };
  }

  private word(at: number): number {
    return this.words[this.start + at];
  }

  private wide(at: number): number {
    return this.word(at) + this.word(at + 1) * 2 ** 32;
  }
}
