// The library: the `sd` interface, with the cache behind it, and mounts that a program serves itself.
import { createNode } from './recovery/node.js';
import { createSafeStore, placesFor } from './cache/store/place.js';
import { checkOptions } from './library/check-options.js';
import type { Mount, MountDisk, MountOptions, SdOptions } from './library/options.js';
import { joinPair, makePair } from './mirror/library.js';
import { Unpaired } from './mirror/unpaired.js';
import type { Sd } from './sd/interface.js';

export type * from './library/options.js';
export type * from './mirror/options.js';
export { SdbcError } from './os/errors.js';
export type { ErrnoCode, UrlLike } from './os/portable-types.js';
export { FBA_BYTES } from './scsi/block-device.js';
export type { BlockDevice, Extent, Geometry, ResetScope, Segments } from './scsi/block-device.js';
export type { FbaRange } from './sd/blocks.js';
export {
  DONE,
  FORCED_WRTHRU,
  HIT,
  MAX_FBAS,
  NOBLOCK,
  NOCACHE,
  PENDING,
  PINNABLE,
  RDBUF,
  RDWRBUF,
  WRBUF,
  WRTHRU,
  type Status,
} from './sd/flags.js';
export type * from './sd/interface.js';
export type { Stats } from './sd/stats.js';
export type { ImageFormat } from './storage/qemu/formats.js';

/** Starts a cache. End it with `shutdown`. */
export function createSd(options: SdOptions = {}): Sd {
  const { cacheBytes, cacheDir, module, safeStore, stateDir, staleData, onNotice, pair } = checkOptions(options);
  const places = placesFor(stateDir);
  const memory = safeStore ? createSafeStore(places, cacheBytes, {}, onNotice) : cacheBytes;
  const reporter = { notice: onNotice, warn: onNotice };
  const node = createNode({ memory, module, places, cacheDir, reporter, doubtful: staleData });
  if (pair) joinPair(node, makePair(node, pair, stateDir, reporter));
  else node.recovery.ownership = new Unpaired({ stateDir });
  return node.sd;
}

/**
 * Shows disks as files under `mountpoint`, beside `.sdctl`, and resolves once that works. Linux only.
 *
 * This program's event loop serves the mount. So leave its files to other programs, and never wait for one of those
 * synchronously: the program would wait for itself.
 */
export async function mount(
  disks: readonly MountDisk[],
  mountpoint: string,
  options: MountOptions = {},
): Promise<Mount> {
  const { mountInProgram } = await import('./library/mount.js');
  return mountInProgram(disks, mountpoint, options);
}
