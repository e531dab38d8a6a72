import type { SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { BlockReader, ImageGuard } from '../storage/storage.js';
import type { FingerprintKeeper } from './fingerprint.js';
import { WRITTEN } from './image-change.js';
import type { OwnedDisk } from './ownership.js';
import { BLANK } from './witnesses.js';

/** Answers connected storage from the witness blocks. A read that fails is the caller's to deal with. */
export class WitnessGuard implements ImageGuard {
  /** Set once the storage is connected. */
  keeper: FingerprintKeeper | undefined;
  /** Set once the disk is this node's, if a pair shares it. */
  owned: OwnedDisk | undefined;

  constructor(private readonly disk: Disk) {}

  async expectStillOurs(): Promise<void> {
    await this.owned?.expectStillOurs?.();
  }

  async changeSeenBy(read: BlockReader): Promise<string | undefined> {
    const [witnesses = [], areLost] = await Promise.all([
      this.keeper?.witnesses.compare(read),
      this.keeper?.recentWrites?.areLostOn(read),
    ]);
    return areLost || witnesses.some(({ known, found }) => known !== found) ? WRITTEN : undefined;
  }

  async isOverwritten(read: BlockReader): Promise<boolean> {
    const witnesses = (await this.keeper?.witnesses.compare(read)) ?? [];
    // Most images are blank in the same places, so those count only where there is nothing else.
    const filled = witnesses.filter(({ known }) => known !== BLANK);
    const telling = filled.length > 0 ? filled : witnesses;
    return 2 * telling.filter(({ known, found }) => known !== found).length > telling.length;
  }

  lost(error: SdbcError): void {
    this.keeper?.freeze();
    this.disk.fail(error);
  }
}
