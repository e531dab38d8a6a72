import { sleep } from '../os/clock.js';
import { codeOf, SdbcError, toSdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../sd/storage.js';
import type { Ownership } from './ownership.js';
import type { LeftoverSearch } from './search.js';

/** An owner that was unmounted from outside a moment ago may not know it yet. */
const BUSY_GRACE_MS = 600;
const BUSY_RETRY_MS = 50;

export interface Connected {
  /** From before connecting, which may itself touch the image. */
  readonly info: StorageInfo;
  readonly device: BlockDevice;
  readonly found: LeftoverSearch;
}

/** Takes a disk's lock, waiting for an owner that is on its way out. */
export async function connectWhenFree(
  disk: Disk,
  ownership: Ownership | undefined,
  search: (info: StorageInfo) => LeftoverSearch,
): Promise<Connected> {
  const { clock } = disk.node;
  for (const deadlineMs = clock.nowMs() + BUSY_GRACE_MS; ; await sleep(clock, BUSY_RETRY_MS)) {
    const { despiteLock = false, whenLocked } = (await ownership?.lockPolicy(disk)) ?? {};
    const info = await disk.storage.describe();
    let busy = new SdbcError('EBUSY', `${disk.label} is in use by another sdbc; unmount that first`);
    const device = await disk.storage.connect({ despiteLock }).catch((error) => {
      if (codeOf(error) !== 'EBUSY') throw error;
      busy = toSdbcError(error);
    });
    let found: LeftoverSearch;
    try {
      found = search(info);
    } catch (error) {
      if (device) await disconnect(disk, device);
      throw error;
    }
    if (device && (despiteLock || !found.owner)) return { info, device, found };
    for (const leftover of found.leftovers) leftover.close();
    if (device) await disconnect(disk, device);
    if (whenLocked) throw whenLocked();
    if (found.owner !== 'closing' && clock.nowMs() >= deadlineMs) throw busy;
  }
}

export async function disconnect(disk: Disk, device: BlockDevice, whileLocked?: () => Promise<void>): Promise<void> {
  await device.close();
  await whileLocked?.();
  await disk.storage.disconnected?.();
}
