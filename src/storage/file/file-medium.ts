// An image file or block device as a Medium. Whatever may wait for storage runs on another thread: the ring's or the pool's.
import { readv } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { SdbcError } from '../../os/errors.js';
import { fileError, HOLE_ALIGNMENT_BYTES, punchHole, readIfCached, seekNext } from '../../os/image-file.js';
import { MAX_SEGMENTS } from '../../os/io-vector.js';
import type { RingCallback } from '../../os/ring.js';
import type { Segments } from '../../scsi/block-device.js';
import { lengthOf, SegmentCursor } from '../../scsi/segments.js';
import type { Medium, MediumLimits } from '../../hba/medium.js';
import { FileWrites } from './file-writes.js';

/** One disk's share of the thread pool, which is all that it can take with it when it hangs. */
const MAX_THREADS = 16;
/** A larger copy would hold up the event loop, and is worth a thread. */
const MAX_INLINE_READ_BYTES = 256 * 1024;
const MISSES_BEFORE_BACKOFF = 8;
const MAX_READS_SKIPPED = 256;

export interface OpenFile {
  /** It holds the lock, and is left open for its owner to close. */
  readonly handle: FileHandle;
  /**
   * The same file, opened so that each write is durable. Syncs go through it too: Linux reports a failed write-back
   * once to each descriptor, so two would report it twice.
   */
  readonly durableHandle: FileHandle | undefined;
  readonly isDevice: boolean;
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly readOnly: boolean;
}

type Transfer = (fd: number, data: Uint8Array[], offsetBytes: number, callback: RingCallback) => void;

/** Repeats a read or write that falls short. */
function transferAll(call: Transfer, fd: number, offsetBytes: number, data: Segments): Promise<void> {
  return new Promise((resolve, reject) => {
    call(fd, data as Uint8Array[], offsetBytes, (error: Error | null, doneBytes: number) => {
      if (error) return reject(fileError(error));
      if (doneBytes === lengthOf(data)) return resolve();
      if (doneBytes === 0) return reject(new SdbcError('EIO', 'something else has made the image shorter'));
      const rest = new SegmentCursor(data);
      rest.take(doneBytes);
      resolve(transferAll(call, fd, offsetBytes + doneBytes, rest.take(Infinity)));
    });
  });
}

function rethrow(error: unknown): never {
  throw fileError(error);
}

export class FileMedium implements Medium {
  sizeBytes: number;
  readonly readOnly: boolean;
  readonly limits: MediumLimits;
  readonly grow: Medium['grow'];

  private readonly fd: number;
  private readonly writes = new FileWrites();
  private misses = 0;
  private readsToSkip = 0;

  constructor(private readonly file: OpenFile) {
    this.fd = file.handle.fd;
    this.sizeBytes = file.sizeBytes;
    this.readOnly = file.readOnly;
    this.limits = {
      sectorBytes: file.sectorBytes,
      maxTransferBytes: 4 * 2 ** 20,
      maxSegments: MAX_SEGMENTS,
      // A device may really write the zeros.
      maxZeroBytes: file.isDevice ? 2 ** 28 : 2 ** 32,
      maxConcurrent: MAX_THREADS,
    };
    this.grow = file.isDevice ? undefined : (sizeBytes) => this.growFile(sizeBytes).catch(rethrow);
  }

  tryRead(offsetBytes: number, data: Segments): boolean {
    if (lengthOf(data) > MAX_INLINE_READ_BYTES || this.readsToSkip-- > 0) return false;
    const result = readIfCached(this.fd, offsetBytes, data);
    this.misses = result === 'hit' ? 0 : this.misses + 1;
    const backoff = Math.min(MAX_READS_SKIPPED, Math.floor(2 ** (this.misses - MISSES_BEFORE_BACKOFF)));
    this.readsToSkip = result === 'unsupported' ? Infinity : backoff;
    return result === 'hit';
  }

  read(offsetBytes: number, data: Segments): Promise<void> {
    return transferAll(readv, this.fd, offsetBytes, data);
  }

  write(offsetBytes: number, data: Segments, fua: boolean): Promise<void> {
    const { durableHandle } = this.file;
    if (fua && durableHandle) return transferAll(this.writes.durable, durableHandle.fd, offsetBytes, data);
    const written = transferAll(this.writes.plain, this.fd, offsetBytes, data);
    return fua ? written.then(() => this.sync()) : written;
  }

  sync(): Promise<void> {
    return this.writes.sync(this.file.durableHandle?.fd ?? this.fd).catch(rethrow);
  }

  async zero(offsetBytes: number, lengthBytes: number): Promise<void> {
    const endBytes = offsetBytes + lengthBytes;
    const holeFrom = Math.min(endBytes, Math.ceil(offsetBytes / HOLE_ALIGNMENT_BYTES) * HOLE_ALIGNMENT_BYTES);
    const holeTo = Math.max(holeFrom, endBytes - (endBytes % HOLE_ALIGNMENT_BYTES));
    if (holeFrom < holeTo && !(await punchHole(this.fd, holeFrom, holeTo - holeFrom))) {
      throw new SdbcError('ENOTSUP', 'this storage has no holes');
    }
    if (offsetBytes < holeFrom) await this.write(offsetBytes, [Buffer.alloc(holeFrom - offsetBytes)], false);
    if (holeTo < endBytes) await this.write(holeTo, [Buffer.alloc(endBytes - holeTo)], false);
  }

  async extent(offsetBytes: number): Promise<{ mapped: boolean; lengthBytes: number }> {
    if (this.file.isDevice) return { mapped: true, lengthBytes: this.sizeBytes - offsetBytes };
    const dataAt = await seekNext('data', this.fd, offsetBytes);
    const mapped = dataAt === offsetBytes;
    const endBytes = mapped ? await seekNext('hole', this.fd, offsetBytes) : dataAt;
    return { mapped, lengthBytes: Math.min(endBytes, this.sizeBytes) - offsetBytes };
  }

  async close(): Promise<void> {
    await this.file.durableHandle?.close().catch(rethrow);
  }

  private async growFile(sizeBytes: number): Promise<void> {
    // Never cut off what something else has appended.
    if ((await this.file.handle.stat()).size < sizeBytes) await this.file.handle.truncate(sizeBytes);
    await this.sync();
    this.sizeBytes = sizeBytes;
  }
}
