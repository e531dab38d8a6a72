// The constants of Linux's FUSE protocol that we use: see <linux/fuse.h>.

export const MAJOR = 7;
/** The newest minor version that we speak. */
export const MINOR = 40;
/** Linux 3.15: the first with today's INIT reply. */
export const OLDEST_MINOR = 23;
/** Direct files can be mapped, and their I/O flushes and drops the pages that it overlaps. */
export const DIRECT_MMAP_MINOR = 39;
/** Linux 5.1: it tells whether it still waits for a request's reply (see unanswered.ts). */
export const REPLAY_MINOR = 29;
/** Linux 6.9: it sends unanswered requests again. */
export const RESEND_MINOR = 40;

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  FSYNCDIR: 30,
  CREATE: 35,
  INTERRUPT: 36,
  DESTROY: 38,
  IOCTL: 39,
  POLL: 40,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  RENAME2: 45,
  LSEEK: 46,
  TMPFILE: 51,
} as const;

export const Notification = { POLL: 1, INVAL_INODE: 2, RESEND: 7 } as const;

export const InitFlag = {
  ASYNC_READ: 1 << 0,
  BIG_WRITES: 1 << 5,
  ASYNC_DIO: 1 << 15,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
  INIT_EXT: 1 << 30,
} as const;

/** Bits 32 and up. */
export const InitFlag2 = { DIRECT_IO_ALLOW_MMAP: 1 << 4 } as const;

export const OpenFlag = { DIRECT_IO: 1 << 0, KEEP_CACHE: 1 << 1, PARALLEL_DIRECT_WRITES: 1 << 6 } as const;

export const SetattrField = { MODE: 1 << 0, UID: 1 << 1, GID: 1 << 2, SIZE: 1 << 3, HANDLE: 1 << 6 } as const;

/** For reads and writes alike. The kernel names a lock owner only for I/O that bypasses its page cache. */
export const TransferFlag = { WRITE_CACHE: 1 << 0, LOCK_OWNER: 1 << 1 } as const;

export const POLL_SCHEDULE_NOTIFY = 1;

export const SEEK_DATA = 3;
