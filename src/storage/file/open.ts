// From a path to a Medium: the file is locked, watched, and on a filesystem that can go away, reopened.
import { constants } from 'node:fs';
import type { Medium } from '../../hba/medium.js';
import { DURABLE_WRITES_FLAG } from '../../os/image-file.js';
import { FBA_BYTES } from '../../scsi/block-device.js';
import { blame, explain } from '../errors.js';
import { NbdMedium } from '../nbd/nbd-medium.js';
import type { ImageFormat } from '../qemu/formats.js';
import type { QemuImage } from '../qemu/image-options.js';
import { QemuNbd } from '../qemu/qemu-nbd.js';
import { keptThin } from '../qemu/thin-medium.js';
import type { ImageGuard, StorageOptions } from '../storage.js';
import { blockReaderOf, ImageLost, Loss } from '../loss.js';
import { DeviceWatch, measureUsableDevice } from './block-device.js';
import { FileMedium } from './file-medium.js';
import { LockedFile } from './locked-file.js';
import { ReopeningMedium } from './reopening-medium.js';
import type { ImageWatch } from './watch/image-watch.js';
import { LocalFileWatch } from './watch/local-watch.js';
import { NetworkWatch } from './watch/network-watch.js';
import { WatchedMedium, type Watched } from './watch/watched-medium.js';

export type AsOverlay = Pick<QemuImage, 'backing' | 'isThrowaway'>;

export interface OpenOptions extends StorageOptions, AsOverlay {
  /** Finding the lock taken is no conflict. */
  readonly lockHeld?: boolean;
  readonly guard?: ImageGuard;
  /** The name by which qemu opens it, in place of the file's own. */
  readonly link?: string;
  readonly passphrases?: readonly string[];
  /** Whether the file that is at this path now can be the one that was first opened. */
  readonly mayBeSameFile?: (path: string) => Promise<boolean>;
}

/** Opens and locks an image file or block device. Without a format it is raw. */
export async function openImage(path: string, options: OpenOptions): Promise<Medium> {
  const file = await lock(path, options, !options.lockHeld);
  const first = new WatchedMedium(await serve(file, options), options.guard);
  await options.lockShare?.hold(path);
  return file.isLocal ? first : reopening(file, first, options);
}

function lock(path: string, { readOnly, format = 'raw' }: OpenOptions, testForOthers: boolean): Promise<LockedFile> {
  return LockedFile.open(path, { readOnly, isWrittenHere: format === 'raw', testForOthers });
}

/** The result owns the file, which is closed if this fails. */
async function serve(file: LockedFile, options: OpenOptions): Promise<Watched> {
  const { format = 'raw' } = options;
  const release = (): Promise<void> => file.handle.close();
  let served: Watched | undefined;
  try {
    served = format === 'raw' ? await serveRaw(file, options) : await serveByQemu(file, format, options);
    // What it sees now is what it will compare with.
    await served.watch.seemsWell('proof');
    return { ...served, release };
  } catch (error) {
    await served?.medium.close().catch(() => {});
    const path = await file.locate();
    await release().catch(() => {});
    throw await explain(path, error);
  }
}

async function serveRaw(file: LockedFile, { readOnly }: OpenOptions): Promise<Watched> {
  const { handle, isDevice } = file;
  const { sizeBytes, sectorBytes } = isDevice
    ? await measureUsableDevice(handle, readOnly)
    : { sizeBytes: (await handle.stat()).size, sectorBytes: FBA_BYTES };
  // Not write-only, which some filesystems take for an upload of the whole file.
  const durableHandle =
    readOnly || !DURABLE_WRITES_FLAG ? undefined : await file.openAgain(constants.O_RDWR | DURABLE_WRITES_FLAG);
  const medium = new FileMedium({ handle, durableHandle, isDevice, sizeBytes, sectorBytes, readOnly });
  return { medium, watch: watchOver(file, () => medium.sizeBytes) };
}

async function serveByQemu(file: LockedFile, format: ImageFormat, options: OpenOptions): Promise<Watched> {
  const { readOnly, link, passphrases, backing, isThrowaway, mayBeSameFile } = options;
  const qemu = new QemuNbd(async () => {
    const source = link ?? (await file.locate());
    if (await file.isDeleted()) throw new ImageLost(Loss.DELETED);
    if ((await mayBeSameFile?.(source)) === false) throw new ImageLost(Loss.REPLACED);
    return { source, format, readOnly, passphrases, backing, isThrowaway };
  }, file.handle);
  const medium = keptThin(await NbdMedium.open(qemu).catch(blame(await file.locate())), format);
  return { medium, watch: watchOver(file), syncWrites: !readOnly, abandon: () => qemu.abandon() };
}

function watchOver(file: LockedFile, diskBytes?: () => number): ImageWatch {
  if (file.isDevice) return new DeviceWatch(file.handle.fd);
  return file.isLocal ? new LocalFileWatch(file.handle.fd, diskBytes) : new NetworkWatch(file, diskBytes);
}

function reopening(firstFile: LockedFile, first: Medium, options: OpenOptions): Medium {
  const { guard, lockShare, mayBeSameFile, readOnly } = options;
  let file = firstFile;

  const expectSameContent = async (medium: Medium): Promise<void> => {
    if (medium.sizeBytes < outer.sizeBytes) throw new ImageLost(Loss.SHRUNK);
    const change = await guard?.changeSeenBy(blockReaderOf(medium));
    if (change) throw new ImageLost(change);
  };

  const reopen = async (closeOld: () => Promise<void>): Promise<Medium> => {
    const path = await file.locate();
    if ((await mayBeSameFile?.(path)) === false) throw new ImageLost(Loss.REPLACED);
    // The lock may have lapsed, and only a test that none of our own can fail will tell. The new one leaves no gap.
    const fresh = await lock(path, options, false);
    try {
      await closeOld();
      await lockShare?.release();
      await fresh.expectNoOthers(readOnly);
      await guard?.expectStillOurs?.();
    } catch (error) {
      await fresh.handle.close().catch(() => {});
      throw error;
    }
    await lockShare?.hold(path);
    const served = await serve((file = fresh), options);
    const medium = new WatchedMedium(served, guard);
    await expectSameContent(served.medium).catch(async (error) => {
      served.abandon?.();
      await medium.close().catch(() => {});
      throw error;
    });
    return medium;
  };

  const outer: Medium = new ReopeningMedium(first, (closeOld) =>
    reopen(closeOld).catch((error) => {
      if (error instanceof ImageLost) guard?.lost(error);
      throw error;
    }),
  );
  return outer;
}
