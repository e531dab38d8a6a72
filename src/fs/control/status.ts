import type { DiskState, ModuleName } from '../../sd/interface.js';
import { formatOfIdentity, type ImageFormat } from '../../storage/qemu/formats.js';
import type { Buckets } from '../latency.js';
import { entryOf } from '../partitions/disk-partitions.js';
import type { Entry } from '../partitions/entry.js';
import type { Mount, MountFacts } from './file.js';
import { hintNames } from './input.js';
import { diskStats, type FileStats, nodeStats } from './stats.js';

export interface PartitionStatus extends Entry {
  /** Of its file. */
  readonly name: string;
}

export interface DiskStatus {
  readonly name: string;
  readonly cd: number;
  readonly path: string;
  readonly format: ImageFormat;
  /** The file that takes the writes in place of the image, and whether it ends with the mount. */
  readonly overlay: string | null;
  readonly snapshot: boolean;
  readonly state: DiskState;
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  readonly hints: string[];
  readonly stats: FileStats;
  readonly latency: { readonly read: Buckets; readonly write: Buckets };
  /** When `stats` and `latency` were last zero. */
  readonly countedSinceMs: number;
  /** Empty without `--partitions`. */
  readonly partitions: PartitionStatus[];
  readonly partitionProblems: string[];
}

/** The content of `/.sdctl/status`. Its keys are promised to scripts. */
export interface MountStatus extends MountFacts {
  readonly version: 1;
  readonly pid: number;
  readonly module: ModuleName;
  readonly hints: string[];
  readonly stats: FileStats;
  readonly disks: DiskStatus[];
}

export function statusOf({ volumes, facts }: Mount): MountStatus {
  const { sd } = volumes;
  return {
    version: 1,
    pid: process.pid,
    ...facts,
    module: sd.module,
    hints: hintNames(sd.getNodeHint()),
    stats: nodeStats(volumes),
    disks: volumes.all().map((volume) => {
      const {
        name,
        disk,
        file: { latency },
      } = volume;
      return {
        name,
        cd: disk.cd,
        ...sd.info(disk.cd),
        format: formatOfIdentity((disk.info.base ?? disk.info).identity),
        overlay: disk.storage.overlay ? disk.storage.path : null,
        snapshot: disk.storage.overlay?.isSnapshot === true,
        hints: hintNames(disk.hints),
        stats: diskStats(volume),
        latency: { read: latency.read.buckets(), write: latency.write.buckets() },
        countedSinceMs: latency.sinceMs,
        partitions: volume.partitions?.all.map((it) => ({ ...entryOf(it), name: it.name })) ?? [],
        partitionProblems: volume.partitions?.problems ?? [],
      };
    }),
  };
}
