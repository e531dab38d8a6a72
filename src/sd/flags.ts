/** The buffer holds the disk's data when the allocation completes. */
export const RDBUF = 0x1;
/** The buffer may be changed and written. */
export const WRBUF = 0x2;
export const RDWRBUF = RDBUF | WRBUF;
/** If this buffer's data fails to reach the disk, the pinned callbacks fire and the data may be discarded. */
export const PINNABLE = 0x4;
/** Return PENDING in place of a promise, and call the handle's callback at the end. */
export const NOBLOCK = 0x8;

/** A write completes only when it is durable on the disk. A hint for the node, a disk or one access. */
export const WRTHRU = 0x10000;
/** Write-through that the node imposes while its peer is down. A hint for the node. */
export const FORCED_WRTHRU = 0x20000;
/** The blocks are the first to be reused. A hint for the node, a disk or one access. */
export const NOCACHE = 0x40000;

/** The call is complete, and went to the disk or waited. */
export const DONE = 0;
/** The call goes on, and the handle's callback completes it. */
export const PENDING = -1;
/** The call is complete, and the cache alone served it. */
export const HIT = -2;
export type Status = typeof DONE | typeof PENDING | typeof HIT;

/** The longest buffer: 16 MiB. */
export const MAX_FBAS = 32768;

/** As O_DSYNC: the write completes when it is durable, which a write log is enough for. */
export const SYNCED = 0x80000;
export const WRITE_THROUGH = WRTHRU | FORCED_WRTHRU | SYNCED;
export const READ_PAST_CACHE = RDBUF | WRTHRU | NOCACHE;
