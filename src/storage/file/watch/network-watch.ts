// Watches over a file on a FUSE or network filesystem, where attributes are cached or made up, and a descriptor may lead
// to a file that has lost its name. So a look opens the path afresh, and reads the end of the file and the place of the
// last write through both descriptors. That takes round trips, so calls share looks, and most make do with a recent one.
import { open, type FileHandle } from 'node:fs/promises';
import { basename } from 'node:path';
import { codeOf, SdbcError } from '../../../os/errors.js';
import { dropCachedPages, fileError, forbidReadAhead } from '../../../os/image-file.js';
import type { LockedFile } from '../locked-file.js';
import { Loss } from '../../loss.js';
import { OwnChanges, type ImageWatch, type SampleCheck, type Stake } from './image-watch.js';

const MIN_TRUST_MS = 100;
/** A look is trusted for this many times as long as it took, which bounds its cost on a slow link. */
const TRUST_FACTOR = 10;
const SAMPLE_BYTES = 512;
/** What NFS and libfuse rename an open file to when it is deleted. */
const HIDDEN_NAME = /^\.(nfs|fuse_hidden)[\da-f]{16,}$/;

interface Sight {
  readonly loss?: string;
  readonly sizeBytes: number;
  readonly modifiedMs: number;
  readonly samples: Buffer;
  /** How many of our changes had ended before the look. */
  readonly ended: number;
}

export class NetworkWatch implements ImageWatch {
  readonly changes = new OwnChanges();
  private seen: Sight | undefined;
  private trustedUntilMs = 0;
  private looking: Promise<boolean> | undefined;
  private nextLook: Promise<boolean> | undefined;

  constructor(
    private readonly file: LockedFile,
    /** Of a raw image. A file in one of qemu's formats never shrinks, so it is held to the size that it last had. */
    private readonly diskBytes?: () => number,
  ) {}

  seemsWellAtOnce(): boolean {
    return !this.hasOwnChanges() && performance.now() < this.trustedUntilMs;
  }

  seemsWell(stake: Stake): boolean | Promise<boolean> {
    // Past a cut, a raw file has zeros only once a write has made it longer again. qemu makes them up at once.
    const areZerosInDoubt = !this.diskBytes || this.hasOwnChanges();
    if (stake === 'proof' || (stake === 'zeros' && areZerosInDoubt)) return this.lookFromNowOn();
    return performance.now() < this.trustedUntilMs || (this.looking ?? this.lookFromNowOn());
  }

  couldHideCut(endBytes: number): boolean {
    // qemu may append at any write, so the first after a look at rest has to do.
    return this.diskBytes ? endBytes >= this.diskBytes() : !this.hasOwnChanges();
  }

  async examine(differs: SampleCheck): Promise<string | undefined> {
    const sight = await this.look();
    if (sight.loss) return sight.loss;
    if (this.isWrittenByOthers(sight)) {
      await dropCachedPages(this.file.handle.fd, 0, 0);
      // A cut that has been grown again ends in zeros.
      const mayBeRegrown = !sight.samples.subarray(-SAMPLE_BYTES).some(Boolean);
      if (await differs(mayBeRegrown ? 'any' : 'most')) return Loss.OVERWRITTEN;
    }
    this.seen = sight;
    return undefined;
  }

  private hasOwnChanges(): boolean {
    return this.changes.anySince(this.seen?.ended ?? 0);
  }

  private isWrittenByOthers({ modifiedMs, samples }: Sight): boolean {
    if (!this.seen || this.hasOwnChanges()) return false;
    return modifiedMs !== this.seen.modifiedMs || !samples.equals(this.seen.samples);
  }

  private lookFromNowOn(): Promise<boolean> {
    if (!this.looking) return (this.looking = this.lookAndJudge().finally(() => (this.looking = undefined)));
    const again = (): Promise<boolean> => {
      this.nextLook = undefined;
      return this.looking ?? this.lookFromNowOn();
    };
    return (this.nextLook ??= this.looking.then(again, again));
  }

  private async lookAndJudge(): Promise<boolean> {
    const beganMs = performance.now();
    this.trustedUntilMs = 0;
    const sight = await this.look();
    if (sight.loss || this.isWrittenByOthers(sight)) return false;
    this.seen = sight;
    this.trustedUntilMs = beganMs + Math.max(MIN_TRUST_MS, TRUST_FACTOR * (performance.now() - beganMs));
    return true;
  }

  private async look(): Promise<Sight> {
    let fresh: FileHandle | undefined;
    try {
      const path = await this.file.locate();
      fresh = await open(path, 'r');
      await forbidReadAhead(fresh.fd);
      return await this.compareWith(fresh, HIDDEN_NAME.test(basename(path)));
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error instanceof SdbcError ? error : fileError(error);
      // Moved or deleted on the far side, or its filesystem is away: nothing tells which.
      if (!(await this.file.isDeleted())) throw new SdbcError('ENOENT', 'the image is not at its path; put it back');
      return { loss: Loss.DELETED, sizeBytes: 0, modifiedMs: 0, samples: Buffer.alloc(0), ended: 0 };
    } finally {
      await fresh?.close().catch(() => {});
    }
  }

  private async compareWith(fresh: FileHandle, isHidden: boolean): Promise<Sight> {
    const { ended, lastEndBytes } = this.changes;
    const leastBytes = this.diskBytes?.() ?? this.seen?.sizeBytes ?? 0;
    const { dev, size, mtimeMs } = await fresh.stat();
    // Another mount's caches are no witness of what went through this one.
    if (dev !== this.file.filesystem) throw new SdbcError('ENOTCONN', "the image's filesystem has been mounted anew");
    const sizeBytes = this.diskBytes ? leastBytes : Math.max(leastBytes, size);
    const ends = this.diskBytes && lastEndBytes > 0 ? [lastEndBytes, sizeBytes] : [sizeBytes];
    const samples = await sample(fresh, ends, !this.diskBytes);
    // Last, so that writes which a broken connection has dropped show as its error, and not as a loss.
    const ours = await sample(this.file.handle, ends, !this.diskBytes);
    const sight = { sizeBytes, modifiedMs: mtimeMs, samples: ours.bytes, ended };
    if (isHidden || (await this.file.isDeleted())) return { ...sight, loss: Loss.DELETED };
    if (ours.isShort) return { ...sight, loss: Loss.SHRUNK };
    return samples.bytes.equals(ours.bytes) ? sight : { ...sight, loss: Loss.REPLACED };
  }
}

/** The bytes before each of `ends`, from the far side; `andBeyond` adds what follows, if anything does. */
async function sample(
  handle: FileHandle,
  ends: number[],
  andBeyond: boolean,
): Promise<{ bytes: Buffer; isShort: boolean }> {
  let isShort = false;
  const read = async (endBytes: number): Promise<Buffer> => {
    const fromBytes = Math.max(0, endBytes - SAMPLE_BYTES);
    const bytes = Buffer.alloc(endBytes - fromBytes + (andBeyond ? 1 : 0));
    if (bytes.length === 0) return bytes;
    await dropCachedPages(handle.fd, fromBytes, bytes.length);
    const { bytesRead } = await handle.read(bytes, 0, bytes.length, fromBytes);
    isShort ||= fromBytes + bytesRead < endBytes;
    return bytes.subarray(0, bytesRead);
  };
  return { bytes: Buffer.concat(await Promise.all(ends.map(read))), isShort };
}
