// The system calls for image files and block devices that Node lacks, and all that differs between Linux and macOS.
import { constants, fdatasync } from 'node:fs';
import { getSystemErrorMap, promisify } from 'node:util';
import { codeOf, errnoCode, SdbcError, toSdbcError, type ErrnoCode } from './errors.js';
import { IoVector } from './io-vector.js';
import { lastError, lazyFunction } from './libc.js';
import { fcntl, ioctl, pooledFunction } from './pooled-call.js';

const DARWIN = process.platform === 'darwin';

const [SEEK_DATA, SEEK_HOLE] = DARWIN ? [4, 3] : [3, 4];
const FALLOC_PUNCH_HOLE_KEEP_SIZE = 3;
const SEEK_END = 2;
const FADV_RANDOM = 1;
const FADV_DONTNEED = 4;
/** The kernel drops only whole pages, and the largest are this large. */
const MAX_PAGE_BYTES = 65536;
const RWF_NOWAIT = 8;
const BLKROGET = 0x125e;
const BLKSSZGET = 0x1268;
const BLKGETSIZE64 = 0x80081272;
const F_FULLFSYNC = 51;
const F_PUNCHHOLE = 99;
const DKIOCGETBLOCKSIZE = 0x40046418;
const DKIOCGETBLOCKCOUNT = 0x40086419;
const DKIOCISWRITABLE = 0x4004641d;

const UNSUPPORTED: ErrnoCode[] = ['ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'ENOTTY', 'ENODEV', 'EINVAL'];

/** The open flag that makes each write durable. macOS has none: its O_DSYNC leaves data in the drive's cache. */
export const DURABLE_WRITES_FLAG = DARWIN ? undefined : constants.O_DSYNC;

/** The open flag that claims a block device, and is refused while the device is mounted. macOS needs none. */
export const CLAIM_DEVICE_FLAG = DARWIN ? 0 : constants.O_EXCL;

/** APFS punches only whole blocks. */
export const HOLE_ALIGNMENT_BYTES = DARWIN ? 4096 : 1;

const lseek = pooledFunction<[number, number, number]>('lseek', 'int64_t', ['int', 'int64_t', 'int']);
const fallocate = pooledFunction<[number, number, number, number]>('fallocate', 'int', [
  'int',
  'int',
  'int64_t',
  'int64_t',
]);
const fadvise = pooledFunction<[number, number, number, number]>('posix_fadvise', 'int', [
  'int',
  'int64_t',
  'int64_t',
  'int',
]);
const lseekNow = lazyFunction<[number, number, number]>('int64_t lseek(int, int64_t, int)');
const preadv2 = lazyFunction<[number, number, number, number, number]>(
  'intptr_t preadv2(int, uintptr_t, int, int64_t, int)',
);

/** An error from node:fs, with its true errno: Node has no name for some, such as EDQUOT. */
export function fileError(error: unknown): SdbcError {
  const { errno } = error as NodeJS.ErrnoException;
  if (errno === undefined) return toSdbcError(error);
  const code = errnoCode(-errno);
  return new SdbcError(code, getSystemErrorMap().get(errno)?.[1] ?? code, { cause: error });
}

async function isSupported(call: Promise<unknown>): Promise<boolean> {
  try {
    await call;
    return true;
  } catch (error) {
    if (UNSUPPORTED.includes(codeOf(error))) return false;
    throw error;
  }
}

/** Flushes a file through the drive's cache. On macOS, Node's own call hides a failed F_FULLFSYNC behind an fsync. */
export async function syncFully(fd: number): Promise<void> {
  if (DARWIN && (await isSupported(fcntl(fd, F_FULLFSYNC, Buffer.alloc(8))))) return;
  await promisify(fdatasync)(fd);
}

/** False where the storage cannot. Both ends are multiples of HOLE_ALIGNMENT_BYTES. */
export function punchHole(fd: number, offsetBytes: number, lengthBytes: number): Promise<boolean> {
  if (!DARWIN) return isSupported(fallocate(fd, FALLOC_PUNCH_HOLE_KEEP_SIZE, offsetBytes, lengthBytes));
  const hole = Buffer.alloc(24);
  hole.writeBigInt64LE(BigInt(offsetBytes), 8);
  hole.writeBigInt64LE(BigInt(lengthBytes), 16);
  return isSupported(fcntl(fd, F_PUNCHHOLE, hole));
}

/** Where the next data or hole starts; Infinity if none does. Storage that cannot tell is all data. */
export async function seekNext(what: 'data' | 'hole', fd: number, offsetBytes: number): Promise<number> {
  try {
    return await lseek(fd, offsetBytes, what === 'data' ? SEEK_DATA : SEEK_HOLE);
  } catch (error) {
    if (codeOf(error) === 'ENXIO') return Infinity;
    if (UNSUPPORTED.includes(codeOf(error))) return what === 'data' ? offsetBytes : Infinity;
    throw error;
  }
}

export interface DeviceShape {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly readOnly: boolean;
}

export async function measureDevice(fd: number): Promise<DeviceShape> {
  const ask = async (request: number): Promise<number> => {
    const answer = Buffer.alloc(8);
    await ioctl(fd, request, answer);
    return Number(answer.readBigUInt64LE());
  };
  const sectorBytes = await ask(DARWIN ? DKIOCGETBLOCKSIZE : BLKSSZGET);
  return {
    sectorBytes,
    sizeBytes: DARWIN ? sectorBytes * (await ask(DKIOCGETBLOCKCOUNT)) : await ask(BLKGETSIZE64),
    readOnly: DARWIN ? (await ask(DKIOCISWRITABLE)) === 0 : (await ask(BLKROGET)) !== 0,
  };
}

/** Never waits for the device. Always 0 on macOS. */
export function deviceSizeNow(fd: number): number {
  return DARWIN ? 0 : Number(lseekNow(fd, 0, SEEK_END));
}

/** Makes the next read of a range ask the filesystem. A length of 0 is all the rest. macOS cannot. */
export async function dropCachedPages(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  if (DARWIN) return;
  const fromBytes = offsetBytes - (offsetBytes % MAX_PAGE_BYTES);
  const toBytes = Math.ceil((offsetBytes + lengthBytes) / MAX_PAGE_BYTES) * MAX_PAGE_BYTES;
  await fadvise(fd, fromBytes, lengthBytes && toBytes - fromBytes, FADV_DONTNEED);
}

/** Keeps reads through this descriptor from fetching more than they ask for. */
export async function forbidReadAhead(fd: number): Promise<void> {
  if (!DARWIN) await fadvise(fd, 0, 0, FADV_RANDOM);
}

const vector = new IoVector();

/** Fills `segments` from the host's page cache without ever waiting for storage. A miss may fill a part. */
export function readIfCached(
  fd: number,
  offsetBytes: number,
  segments: readonly Uint8Array[],
): 'hit' | 'miss' | 'unsupported' {
  if (DARWIN) return 'unsupported';
  vector.fill(segments);
  let readBytes: number;
  try {
    readBytes = preadv2(fd, vector.address, vector.count, offsetBytes, RWF_NOWAIT);
  } catch {
    return 'unsupported'; // An older libc lacks the function.
  }
  if (readBytes === vector.lengthBytes) return 'hit';
  return readBytes === -1 && UNSUPPORTED.includes(lastError('preadv2').code) ? 'unsupported' : 'miss';
}
