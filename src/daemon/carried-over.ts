// What outlives a server. The next one knows nothing else, and builds all other state anew.
//
//   what                                         where                                   in
//   dirty data, and each image's fingerprint     the safe store                          cache/store/format.ts
//   the mount, and requests without an answer    the supervisor's /dev/fuse descriptor   supervisor.ts
//   those requests too, before Linux 6.9         memory that the supervisor holds        fuse/kernel/request-memory.ts
//   open handles                                 memory that the supervisor holds        fs/handle-table.ts
//   the images' locks                            the supervisor's descriptors            held-locks.ts
//   who owns a pair's disk                       its generation record                   mirror/record.ts
//   synced data that the image lacks             the write log                           recovery/layers/write-log/
//   all else                                     the supervisor's copy of `Settings`     this file
//
// A change to what `Settings` holds is recorded before its caller is answered. The supervisor may be of an earlier
// release, and reads only `attached`, `path` and `locks`. Keys are only ever added, and so each later one is optional.
import type { SavedTable } from '../fs/partitions/disk-partitions.js';
import type { EarlierVolume, Volume, Volumes } from '../fs/volumes.js';
import { type ErrnoCode, SdbcError } from '../os/errors.js';
import type { DiskState, ModuleName } from '../sd/interface.js';
import { imagePathOf } from '../storage/overlay/overlay.js';
import { locksOf } from './lock-keys.js';

export interface VolumeSettings extends EarlierVolume {
  /** Here or at the peer. */
  readonly attached: boolean;
  /** What the supervisor is to keep, where that is not just `path` while it is attached. */
  readonly locks?: string[];
  readonly hints: number;
  readonly faults: string;
  readonly capabilities: [string, number][];
  readonly state?: DiskState;
  readonly writeLog?: string;
  /** See `Disk.fail`. */
  readonly failure?: { readonly code: ErrnoCode; readonly message: string };
  /** As last scanned, which the disk's table may no longer be. */
  readonly partitions?: SavedTable;
}

export interface Settings {
  /** With `direct`, any writable disk may have writes that no sync has covered. */
  readonly module: ModuleName;
  readonly hints: number;
  readonly lastSerial: number;
  readonly volumes: VolumeSettings[];
  readonly savedFiles: string[];
}

export function settingsOf(volumes: Volumes): Settings {
  const { sd, lastSerial, savedFiles } = volumes;
  return { module: sd.module, hints: sd.node.hints, lastSerial, volumes: volumes.all().map(settingsOfOne), savedFiles };
}

function settingsOfOne({ name, choices, serial, disk, faults, capabilities, partitions }: Volume): VolumeSettings {
  const { cd, hints, state, lastingFailure: failure } = disk;
  return {
    name,
    path: imagePathOf(disk.storage),
    snapshotFile: disk.storage.overlay?.isSnapshot ? disk.storage.path : undefined,
    locks: disk.storage.overlay && locksOf(disk.storage, state !== 'detached'),
    choices,
    serial,
    cd,
    info: { ...disk.info, sizeBytes: disk.device?.sizeBytes ?? disk.sizeBytes },
    attached: state !== 'detached',
    hints,
    faults: faults?.toString() ?? 'none',
    capabilities: [...capabilities],
    state,
    writeLog: disk.writeLog?.path ?? disk.life.resumption?.writeLog,
    failure: failure && { code: failure.code, message: failure.message },
    partitions: partitions?.save(),
  };
}

/** Lists the earlier server's disks. Those that it had attached are resuming. */
export function restoreSettings(settings: Settings, volumes: Volumes, dirtyBytesOf: (cd: number) => number): void {
  volumes.lastSerial = settings.lastSerial;
  volumes.savedFiles = settings.savedFiles;
  for (const earlier of settings.volumes) {
    const { cd, attached, state = 'attached', failure, writeLog } = earlier;
    const hasUnsyncedWrites = settings.module === 'direct' && state !== 'peer';
    const resumption = attached ? { state, dirtyBytes: dirtyBytesOf(cd), hasUnsyncedWrites, writeLog } : undefined;
    const { disk, faults, capabilities, partitions } = volumes.relist(earlier, resumption);
    if (earlier.partitions) partitions?.restore(earlier.partitions);
    disk.hints = earlier.hints;
    disk.lastingFailure = failure && new SdbcError(failure.code, failure.message);
    faults?.apply(earlier.faults);
    for (const [name, value] of earlier.capabilities) capabilities.set(name, value);
  }
}
