// The wire structures that the kernel sends, read in place. Offsets count 32-bit little-endian words.
import { type FileHandle, MAX_TRANSFER_BYTES, type NodeId } from '../../fs/filesystem.js';
import { mapPresentMemory, viewMemory } from '../../os/memory.js';
import { InitFlag, SetattrField, TransferFlag } from './protocol.js';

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

/** The one buffer into which every request is read. Its content is gone once the handler returns. */
export class Request implements RequestId {
  readonly capacityBytes = PAGE_BYTES + MAX_TRANSFER_BYTES;
  /**
   * Placed so that a write's payload starts on a page boundary. If we are killed while the kernel copies to or from a
   * page that it must first fault in, it fails the request with EIO, which no restart can take back.
   */
  readonly address = mapPresentMemory(PAGE_BYTES + this.capacityBytes) + PAGE_BYTES - PAYLOAD_AT_BYTES;
  readonly payloadAddress = this.address + PAYLOAD_AT_BYTES;
  private readonly bytes = Buffer.from(viewMemory(this.address, this.capacityBytes));
  private readonly words = new Uint32Array(this.bytes.buffer);

  get opcode(): number {
    return this.words[1];
  }
  get idLow(): number {
    return this.words[2];
  }
  get idHigh(): number {
    return this.words[3];
  }
  get node(): NodeId {
    return this.words[4];
  }

  // fuse_read_in and fuse_write_in. The arguments of release, fallocate and lseek start in the same way.
  get handle(): FileHandle {
    return this.words[BODY];
  }
  get offset(): number {
    return this.wide(BODY + 2);
  }
  get lengthBytes(): number {
    return this.words[BODY + 4];
  }
  get isDirect(): boolean {
    return (this.words[BODY + 5] & TransferFlag.LOCK_OWNER) !== 0;
  }
  get isPageWriteBack(): boolean {
    return (this.words[BODY + 5] & TransferFlag.WRITE_CACHE) !== 0;
  }
  get fileFlags(): number {
    return this.words[BODY + 8];
  }

  /** The id, to keep for a later reply. */
  copyId(): RequestId {
    return { idLow: this.idLow, idHigh: this.idHigh };
  }

  asLookup(): { name: string } {
    return { name: this.bytes.toString('utf8', BODY * 4, this.bytes.indexOf(0, BODY * 4)) };
  }

  asOpen(): { flags: number } {
    return { flags: this.words[BODY] };
  }

  asInit(): { major: number; minor: number; flags: number; flags2: number } {
    const [major, minor, , flags, flags2] = this.words.subarray(BODY);
    return { major, minor, flags, flags2: flags & InitFlag.INIT_EXT ? flags2 : 0 };
  }

  asSetattr(): { handle?: FileHandle; sizeBytes?: number; mode?: number; uid?: number; gid?: number } {
    const given = (field: number, value: number): number | undefined => (this.words[BODY] & field ? value : undefined);
    return {
      handle: given(SetattrField.HANDLE, this.words[BODY + 2]),
      sizeBytes: given(SetattrField.SIZE, this.wide(BODY + 4)),
      mode: given(SetattrField.MODE, this.words[BODY + 17]),
      uid: given(SetattrField.UID, this.words[BODY + 19]),
      gid: given(SetattrField.GID, this.words[BODY + 20]),
    };
  }

  asFallocate(): { lengthBytes: number; mode: number } {
    return { lengthBytes: this.wide(BODY + 4), mode: this.words[BODY + 6] };
  }

  asLseek(): { whence: number } {
    return { whence: this.words[BODY + 4] };
  }

  asInterrupt(): RequestId {
    return { idLow: this.words[BODY], idHigh: this.words[BODY + 1] };
  }

  private wide(at: number): number {
    return this.words[at] + this.words[at + 1] * 2 ** 32;
  }
}
