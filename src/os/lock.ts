// Image locks follow qemu, so that each keeps the other out. A user takes a shared lock on byte 100 + N for each
// permission N that it uses, and on byte 200 + N for each that it denies to others; then it looks for anyone who
// denies what it uses, or uses what it denies. The locks belong to the open file description, not the process.
import { close, open } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import { isAtHand } from './at-hand.js';
import { codeOf, type ErrnoCode } from './errors.js';
import { lastError, lazyFunction } from './libc.js';
import { fcntl, pooledFunction } from './pooled-call.js';

/** The fcntl commands, the lock types, and the layout of `struct flock`. */
const OFD =
  process.platform === 'darwin'
    ? { set: 90, get: 92, shared: 1, exclusive: 3, unlocked: 2, typeAt: 20, startAt: 0, lengthAt: 8 }
    : { set: 37, get: 36, shared: 0, exclusive: 1, unlocked: 2, typeAt: 0, startAt: 8, lengthAt: 16 };
const LOCK_SHARED_NOW = 1 | 4;
const LOCK_EXCLUSIVE_NOW = 2 | 4;

const NFS_MAGIC = 0x6969;

const USES = 100;
const DENIES = 200;
const READ = 0;
const WRITE = 1;
const RESIZE = 3;
const DENIED = [WRITE, RESIZE];

const HELD_BY_ANOTHER: ErrnoCode[] = ['EAGAIN', 'EACCES'];
const NO_LOCKS_HERE: ErrnoCode[] = ['ENOLCK', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EINVAL'];

const flock = lazyFunction<[number, number]>('int flock(int, int)');
const pooledFlock = pooledFunction<[number, number]>('flock', 'int', ['int', 'int']);
/** Linux only, where a variadic argument is passed like any other. */
const fcntlNow = lazyFunction<[number, number, Buffer]>('int fcntl(int, int, void *)');

/** Locks a whole file until `fd` is closed. False if someone else holds it, unless both share it. */
export function tryLockFile(fd: number, isShared = false): boolean {
  if (flock(fd, isShared ? LOCK_SHARED_NOW : LOCK_EXCLUSIVE_NOW) === 0) return true;
  const error = lastError('locking a file');
  if (error.code === 'EAGAIN') return false;
  throw error;
}

/** As `tryLockFile`, for a file whose filesystem may have to ask a server. */
export async function tryLockFarFile(fd: number): Promise<'locked' | 'busy' | 'no locks'> {
  try {
    await pooledFlock(fd, LOCK_EXCLUSIVE_NOW);
    return 'locked';
  } catch (error) {
    return refusalIn(error);
  }
}

/** Why a lock was not given. Any other error is thrown again. */
function refusalIn(error: unknown): 'busy' | 'no locks' {
  if (HELD_BY_ANOTHER.includes(codeOf(error))) return 'busy';
  if (NO_LOCKS_HERE.includes(codeOf(error))) return 'no locks';
  throw error;
}

/** Returns the lock type that the kernel left in the structure. A local file's locks never wait for storage. */
async function controlByte(fd: number, command: number, type: number, byte: number, isLocal = false): Promise<number> {
  const lock = Buffer.alloc(32);
  lock.writeInt16LE(type, OFD.typeAt);
  lock.writeUInt32LE(byte, OFD.startAt);
  lock.writeUInt32LE(1, OFD.lengthAt);
  if (!isLocal || process.platform !== 'linux') await fcntl(fd, command, lock);
  else if (fcntlNow(fd, command, lock) === -1) throw lastError('fcntl');
  return lock.readInt16LE(OFD.typeAt);
}

/**
 * Locks an image until `fd` is closed. False if it is in use, unless `testForOthers` is off. Storage that has no
 * locks counts as free.
 */
export async function lockImage(
  fd: number,
  readOnly: boolean,
  testForOthers: boolean,
  isLocal = false,
): Promise<boolean> {
  const used = readOnly ? [READ] : [READ, WRITE, RESIZE];
  const bytes = (usedBase: number, deniedBase: number): number[] => [
    ...used.map((permission) => usedBase + permission),
    ...DENIED.map((permission) => deniedBase + permission),
  ];
  try {
    for (const byte of bytes(USES, DENIES)) await controlByte(fd, OFD.set, OFD.shared, byte, isLocal);
    for (const byte of testForOthers ? bytes(DENIES, USES) : []) {
      if ((await controlByte(fd, OFD.get, OFD.exclusive, byte, isLocal)) !== OFD.unlocked) return false;
    }
    return true;
  } catch (error) {
    return refusalIn(error) === 'no locks';
  }
}

/**
 * After `lockImage`, through a descriptor that is open for writing. An NFS client with a delegation answers a test by
 * itself, though other clients hold shared locks. An attempt at an exclusive one does reach the server.
 */
export async function isLockUnshared(fd: number): Promise<boolean> {
  try {
    for (const byte of [USES + WRITE, DENIES + WRITE]) {
      await controlByte(fd, OFD.set, OFD.exclusive, byte);
      await controlByte(fd, OFD.set, OFD.shared, byte);
    }
    return true;
  } catch (error) {
    return refusalIn(error) === 'no locks';
  }
}

/** Whether anyone else has `lockImage`'s lock. Rejects on storage that has no locks. */
export async function isImageInUse(fd: number): Promise<boolean> {
  return (await controlByte(fd, OFD.get, OFD.exclusive, USES + READ)) !== OFD.unlocked;
}

export interface HeldLock {
  readonly fd: number;
  release(): Promise<void>;
}

/** Holds an image's lock beside whoever has it open, so that the lock outlives them. It tests for no conflict. */
export async function holdImageLock(path: string, readOnly: boolean): Promise<HeldLock> {
  const isLocal = isAtHand(path);
  // While a file is open for writing, NFS gives no other client the delegation that would hide this lock from it.
  const keepsDelegationsAway = !readOnly && !isLocal && (await statfs(path)).type === NFS_MAGIC;
  const fd = await promisify(open)(path, keepsDelegationsAway ? 'r+' : 'r');
  let released: Promise<void> | undefined;
  // On the thread pool, since closing a file waits for its filesystem. Even a close that fails has closed.
  const release = (): Promise<void> => (released ??= promisify(close)(fd).catch(() => {}));
  try {
    await lockImage(fd, readOnly, false, isLocal);
  } catch (error) {
    await release();
    throw error;
  }
  return { fd, release };
}

/** Whether someone holds `tryLockFile`'s lock. Those who only ask do not hinder one another. */
export function isFileLocked(fd: number): boolean {
  return flock(fd, LOCK_SHARED_NOW) !== 0 && lastError('testing a lock').code === 'EAGAIN';
}

/** Takes a shared lock on one byte, as a sign to others, until `fd` is closed. Storage without locks shows no sign. */
export async function lockByte(fd: number, byte: number): Promise<void> {
  await controlByte(fd, OFD.set, OFD.shared, byte).catch(unlockedIfNoLocks);
}

export async function isByteLocked(fd: number, byte: number): Promise<boolean> {
  return (await controlByte(fd, OFD.get, OFD.exclusive, byte).catch(unlockedIfNoLocks)) !== OFD.unlocked;
}

function unlockedIfNoLocks(error: unknown): number {
  if (NO_LOCKS_HERE.includes(codeOf(error))) return OFD.unlocked;
  throw error;
}
