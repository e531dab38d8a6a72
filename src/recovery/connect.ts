import { sleep } from '../os/clock.js';
import { codeOf, SdbcError, toSdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../storage/storage.js';
import type { Ownership } from './ownership.js';
import { WitnessGuard } from './guard.js';
import type { LeftoverSearch } from './search.js';
import { type Search, searchWithoutTwins } from './twins.js';

/** An owner that was unmounted from outside a moment ago may not know it yet. */
const BUSY_GRACE_MS = 600;
const BUSY_RETRY_MS = 50;

export interface Connected {
  /** From before connecting, which may itself touch the image. */
  readonly info: StorageInfo;
  readonly device: BlockDevice;
  readonly guard: WitnessGuard;
  readonly found: LeftoverSearch;
}

/** Takes a disk's lock, waiting for an owner that is on its way out. */
export async function connectWhenFree(
  disk: Disk,
  ownership: Ownership | undefined,
  search: Search,
  expectBaseAtRest: (base: StorageInfo) => Promise<void>,
): Promise<Connected> {
  const { clock } = disk.node;
  const guard = new WitnessGuard(disk);
  let hasChanged = false;
  for (const deadlineMs = clock.nowMs() + BUSY_GRACE_MS; ; await sleep(clock, BUSY_RETRY_MS)) {
    const { despiteLock = false, whenLocked } = (await ownership?.lockPolicy(disk)) ?? {};
    const info = await disk.storage.describe();
    let busy = new SdbcError('EBUSY', `${disk.label} is in use by another sdbc; unmount that first`);
    // Before, so that no overlay is tied to a base that recovery will change; and again once its lock is ours.
    const checkBase = async (): Promise<void> => info.base && expectBaseAtRest(info.base);
    const device = await checkBase()
      .then(() => disk.storage.connect({ despiteLock, guard, stats: disk.stats }))
      .catch((error) => {
        if (codeOf(error) !== 'EBUSY') throw error;
        busy = toSdbcError(error);
      });
    let found: LeftoverSearch | undefined;
    try {
      if (device) await checkBase();
      // On overlayfs, opening a file to write makes it another. And it may have been replaced just then.
      const isAsDescribed = !device || (await disk.storage.describe()).identity === info.identity;
      if (isAsDescribed) found = await searchWithoutTwins(info, search, clock);
      else if (hasChanged) throw new SdbcError('EAGAIN', `${disk.label} keeps being replaced; try again`);
    } catch (error) {
      if (device) await disconnect(disk, device);
      throw error;
    }
    if (!found) {
      hasChanged = true;
      if (device) await disconnect(disk, device);
      continue;
    }
    if (device && (despiteLock || !found.owner)) return { info, device, guard, found };
    for (const leftover of found.leftovers) leftover.close();
    if (device) await disconnect(disk, device);
    if (whenLocked) throw whenLocked();
    if (found.owner !== 'closing' && clock.nowMs() >= deadlineMs) throw busy;
  }
}

export async function disconnect(disk: Disk, device: BlockDevice, whileLocked?: () => Promise<void>): Promise<void> {
  await device.close();
  await whileLocked?.();
  // A disk that is resuming will try again, and stays ours meanwhile.
  if (disk.life.phase === 'resuming' && disk.storage.hasKeptLock?.()) return;
  await disk.storage.disconnected?.();
}
