/** What a disk, or the whole node, has done. Hits and misses count buffers; a large request may take several. */
export interface Stats {
  /** Reads that the cache served alone. */
  readHits: number;
  readMisses: number;
  /** Writes that the cache took without waiting for the disk. */
  writeHits: number;
  writeMisses: number;
  /** What callers read and wrote. */
  readBytes: number;
  writeBytes: number;
  diskReadBytes: number;
  diskWriteBytes: number;
  /** Not yet durable on the disk, pinned data included. */
  dirtyBytes: number;
  /** Dirty, and its last write to the disk failed. */
  pinnedBytes: number;
  /** In the write log, and not yet durable on the image. */
  loggedBytes: number;
  /** Reads beneath the memory cache that the cache directory served alone. */
  cacheDirHits: number;
  cacheDirMisses: number;
  /** What the cache directory served, what it took in, and what it gave up to make room for that. */
  cacheDirReadBytes: number;
  cacheDirWriteBytes: number;
  cacheDirEvictedBytes: number;
}

export function zeroStats(): Stats {
  return {
    readHits: 0,
    readMisses: 0,
    writeHits: 0,
    writeMisses: 0,
    readBytes: 0,
    writeBytes: 0,
    diskReadBytes: 0,
    diskWriteBytes: 0,
    dirtyBytes: 0,
    pinnedBytes: 0,
    loggedBytes: 0,
    cacheDirHits: 0,
    cacheDirMisses: 0,
    cacheDirReadBytes: 0,
    cacheDirWriteBytes: 0,
    cacheDirEvictedBytes: 0,
  };
}

/** Zeroes the counters. Dirty, pinned and logged bytes are levels, and stay. */
export function resetStats(stats: Stats): void {
  const { dirtyBytes, pinnedBytes, loggedBytes } = stats;
  Object.assign(stats, zeroStats(), { dirtyBytes, pinnedBytes, loggedBytes });
}

export function addStats(total: Stats, part: Stats): Stats {
  for (const key of Object.keys(total) as (keyof Stats)[]) total[key] += part[key];
  return total;
}
