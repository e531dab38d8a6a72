// The calls on buffers, as far as they are the same for both modules: checks, locking, NOBLOCK and statistics.
import { SdbcError, toSdbcError } from '../os/errors.js';
import { addressOf } from '../os/memory.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import type { Disk } from './disk.js';
import { callOut } from './events.js';
import {
  DONE,
  HIT,
  MAX_FBAS,
  NOBLOCK,
  NOCACHE,
  PENDING,
  PINNABLE,
  RDBUF,
  RDWRBUF,
  WRBUF,
  SYNCED,
  WRTHRU,
  type Status,
} from './flags.js';
import { Handle, isRange } from './handle.js';
import type { Awaitable, BufHandle } from './interface.js';
import type { Backlog } from './backlog.js';
import type { DiskIo, Reflector } from './disk-io.js';

const ALLOC_FLAGS = RDWRBUF | PINNABLE | NOBLOCK | NOCACHE | WRTHRU;
const WRITE_FLAGS = NOBLOCK | WRTHRU;

export function freeHandle(handle: BufHandle): void {
  const own = ownHandle(handle);
  if (own.temporary) throw invalid('only a handle from allocHandle can be freed with freeHandle');
  expectState(own, 'idle');
  own.state = 'freed';
}

/** The hit path of `allocBuf`: false, with nothing changed, if the call would have to wait. */
export function allocBufNow(disk: Disk, fba: number, lengthFbas: number, flags: number, handle: Handle): boolean {
  checkAlloc(disk, fba, lengthFbas, flags, handle);
  handle.aim(disk, fba, lengthFbas, flags);
  if (!isFree(disk, handle) || !ioFor(disk, handle).allocNow(handle)) return false;
  claim(disk, handle);
  allocated(disk, handle);
  return true;
}

/** After `allocBufNow` has refused a read buffer: a miss that needs no waiting. */
export function loadBufNow(disk: Disk, handle: Handle): boolean {
  if (handle.flags & WRBUF || !isFree(disk, handle) || !disk.attachedIo().loadNow?.(handle)) return false;
  claim(disk, handle);
  allocated(disk, handle);
  return true;
}

export function allocBuf(
  disk: Disk,
  fba: number,
  lengthFbas: number,
  flags: number,
  given: BufHandle | undefined,
): Awaitable<Handle> {
  // With no callback to say when the buffer is ready, the caller could never free it.
  if (!given && flags & NOBLOCK) throw invalid('NOBLOCK needs a handle from allocHandle');
  const handle = given ? ownHandle(given) : new Handle({}, true);
  if (allocBufNow(disk, fba, lengthFbas, flags, handle)) return handle;
  const done = allocLater(disk, handle);
  if (!(flags & NOBLOCK)) return done;
  inBackground(handle, done, 'read');
  return handle;
}

export function read(given: BufHandle, fba: number, lengthFbas: number, flags: number): Awaitable<Status> {
  const handle = readyHandle(given, fba, lengthFbas, 0);
  checkFlags(flags, NOBLOCK);
  const disk = diskOf(handle);
  const outcome = disk.attachedIo().read(handle, fba, lengthFbas);
  countRead(disk, lengthFbas, outcome === HIT);
  return conclude(handle, outcome, flags, 'read');
}

export function write(given: BufHandle, fba: number, lengthFbas: number, flags: number): Awaitable<Status> {
  const waitedForRoom = ownHandle(given).waited;
  const handle = readyHandle(given, fba, lengthFbas, WRBUF);
  checkFlags(flags, handle.brief ? WRITE_FLAGS | SYNCED : WRITE_FLAGS);
  const disk = diskOf(handle);
  const allFlags = flags | handle.flags | disk.hintsInForce;
  let outcome = disk.writableIo().write(handle, fba, lengthFbas, allFlags);
  if (allFlags & WRTHRU && disk.writeLog) outcome = drained(disk.writeLog, outcome);
  if (handle.waited || (waitedForRoom && !(handle.flags & RDBUF))) disk.stats.writeMisses++;
  else disk.stats.writeHits++;
  disk.stats.writeBytes += lengthFbas * FBA_BYTES;
  return conclude(handle, disk.reflector ? reflected(disk.reflector, outcome) : outcome, flags, 'write');
}

async function drained(log: Backlog, outcome: Awaitable<Status>): Promise<Status> {
  const status = await outcome;
  await log.drain();
  return status;
}

async function reflected(reflector: Reflector, outcome: Awaitable<Status>): Promise<Status> {
  const status = typeof outcome === 'number' ? outcome : await outcome;
  await reflector.confirm();
  return status;
}

export function zero(given: BufHandle, fba: number, lengthFbas: number, flags: number): Awaitable<Status> {
  const handle = readyHandle(given, fba, lengthFbas, WRBUF);
  checkFlags(flags, WRITE_FLAGS);
  for (const segment of handle.slices(fba, lengthFbas)) segment.fill(0);
  return asDone(handle, write(handle, fba, lengthFbas, flags));
}

export function copy(from: BufHandle, to: BufHandle, fromFba: number, toFba: number, lengthFbas: number): Status {
  const source = readyHandle(from, fromFba, lengthFbas, 0);
  const target = readyHandle(to, toFba, lengthFbas, WRBUF);
  const segments = source.slices(fromFba, lengthFbas);
  let offset = toFba * FBA_BYTES;
  // Within one buffer the ranges may overlap, so there the data goes through a copy.
  for (const segment of source === target ? [Buffer.concat(segments)] : segments) {
    target.copyIn(offset, segment.length, addressOf(segment));
    offset += segment.length;
  }
  return DONE;
}

/** A write buffer is private until it is written, so reading the committed data again undoes its changes. */
export function uncommit(given: BufHandle, fba: number, lengthFbas: number): Awaitable<Status> {
  const handle = readyHandle(given, fba, lengthFbas, WRBUF);
  return asDone(handle, conclude(handle, diskOf(handle).attachedIo().read(handle, fba, lengthFbas), 0, 'read'));
}

export function freeBuf(given: BufHandle): Status {
  const handle = ownHandle(given);
  expectState(handle, 'ready');
  const disk = diskOf(handle);
  disk.io?.free(handle);
  unlock(disk, handle);
  return DONE;
}

async function allocLater(disk: Disk, handle: Handle): Promise<Handle> {
  handle.state = 'busy';
  handle.status = PENDING;
  try {
    if (!claim(disk, handle)) await disk.locks.granted(handle.lock);
    const io = ioFor(disk, handle);
    if (!io.allocNow(handle)) await io.alloc(handle);
  } catch (error) {
    unlock(disk, handle);
    throw failed(handle, error);
  }
  allocated(disk, handle);
  if (!(handle.flags & RDBUF)) handle.status = DONE;
  return handle;
}

function ioFor(disk: Disk, handle: Handle): DiskIo {
  return handle.flags & WRBUF ? disk.writableIo() : disk.attachedIo();
}

function isFree(disk: Disk, handle: Handle): boolean {
  return disk.locks.isFree(handle.firstBlock, handle.firstBlock + handle.blockCount - 1);
}

function claim(disk: Disk, handle: Handle): boolean {
  handle.lock.brief = handle.brief;
  return disk.locks.claim(handle.lock, handle.firstBlock, handle.firstBlock + handle.blockCount - 1);
}

function unlock(disk: Disk, handle: Handle): void {
  handle.vacate();
  disk.locks.release(handle.lock);
}

function allocated(disk: Disk, handle: Handle): void {
  handle.state = 'ready';
  handle.status = handle.waited ? DONE : HIT;
  if (handle.flags & RDBUF) countRead(disk, handle.lengthFbas, !handle.waited);
}

function countRead({ stats }: Disk, lengthFbas: number, hit: boolean): void {
  if (hit) stats.readHits++;
  else stats.readMisses++;
  stats.readBytes += lengthFbas * FBA_BYTES;
}

function conclude(
  handle: Handle,
  outcome: Awaitable<Status>,
  flags: number,
  kind: 'read' | 'write',
): Awaitable<Status> {
  if (typeof outcome === 'number') return (handle.status = outcome);
  const done = concludeLater(handle, outcome);
  if (!(flags & NOBLOCK)) return done;
  inBackground(handle, done, kind);
  return PENDING;
}

async function concludeLater(handle: Handle, outcome: Promise<Status>): Promise<Status> {
  handle.state = 'busy';
  handle.status = PENDING;
  try {
    return (handle.status = await outcome);
  } catch (error) {
    throw failed(handle, error);
  } finally {
    handle.state = 'ready';
  }
}

function failed(handle: Handle, error: unknown): SdbcError {
  handle.status = DONE;
  return (handle.error = toSdbcError(error));
}

function inBackground(handle: Handle, done: Promise<unknown>, kind: 'read' | 'write'): void {
  const complete = (): void => callOut(() => handle.callbacks[kind]?.(handle));
  done.then(complete, complete);
}

/** For the calls that the specification gives no HIT. */
function asDone(handle: Handle, outcome: Awaitable<Status>): Awaitable<Status> {
  if (outcome === PENDING) return PENDING;
  return typeof outcome === 'number' ? (handle.status = DONE) : outcome.then(() => (handle.status = DONE));
}

function checkAlloc(disk: Disk, fba: number, lengthFbas: number, flags: number, handle: Handle): void {
  expectState(handle, 'idle');
  checkFlags(flags, ALLOC_FLAGS);
  // A change of phase holds the whole disk's lock, so the buffer waits for it.
  if (!disk.life.isChanging) disk.attachedIo();
  if (!isRange(fba, lengthFbas) || lengthFbas > MAX_FBAS) {
    throw invalid(`a buffer is 1 to ${MAX_FBAS} whole FBAs, not ${lengthFbas} at ${fba}`);
  }
  checkOnDisk(disk, fba, lengthFbas);
}

export function checkOnDisk(disk: Disk, fba: number, lengthFbas: number): void {
  if (!isRange(fba, lengthFbas) || fba + lengthFbas > disk.sizeFbas) {
    throw invalid(`${lengthFbas} FBAs at ${fba} are not within the ${disk.sizeFbas} of ${disk.label}`);
  }
}

function checkFlags(flags: number, allowed: number): void {
  if ((flags & allowed) !== flags) throw invalid(`the flags ${flags} are not valid for this call`);
}

/** Checks a call on a part of a buffer, and begins it. */
function readyHandle(given: BufHandle, fba: number, lengthFbas: number, neededFlags: number): Handle {
  const handle = ownHandle(given);
  expectState(handle, 'ready');
  if ((handle.flags & neededFlags) !== neededFlags) throw invalid('the buffer was not allocated with WRBUF');
  if (!handle.covers(fba, lengthFbas)) throw invalid(`${lengthFbas} FBAs at ${fba} are not within the buffer`);
  handle.error = undefined;
  handle.waited = false;
  return handle;
}

const STATE_WORDS = {
  idle: 'holds no buffer',
  busy: 'has a call in progress',
  ready: 'still holds a buffer',
  freed: 'has been freed',
};

function expectState(handle: Handle, state: Handle['state']): void {
  if (handle.state !== state) throw invalid(`the handle ${STATE_WORDS[handle.state]}`);
}

function ownHandle(handle: BufHandle): Handle {
  if (!(handle instanceof Handle)) throw invalid('that is not a buffer handle');
  return handle;
}

function diskOf(handle: Handle): Disk {
  return handle.disk as Disk;
}

function invalid(message: string): SdbcError {
  return new SdbcError('EINVAL', message);
}
