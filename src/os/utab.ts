// Given an absolute path, umount(8) asks statfs for the type, gets plain "fuse", and so misses umount.fuse.sdbc. It reads
// the mount table only for a path that has a line in libmount's own table, so a mount keeps one there.
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  writeFileSync,
  chmodSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { lastError, lazyFunction } from './libc.js';
import { FILESYSTEM_NAME, findMount } from './mount-table.js';

const UTAB = '/run/mount/utab';
const UNMOUNT_HELPERS = ['/sbin', '/sbin/fs.d', '/sbin/fs'].map((place) => `${place}/umount.fuse.${FILESYSTEM_NAME}`);
const LOCK_EX_NB = 2 | 4;
const LOCK_TRIES = 200;
const LOCK_RETRY_MS = 5;

const flock = lazyFunction<[number, number]>('int flock(int, int)');

/** Only root may write the table, and only root's umount takes the short cut. */
const applies = (): boolean => process.platform === 'linux' && process.geteuid?.() === 0;

/** Its source is never the image: mount(8) would take the line for its own, and not record `_netdev` or `user`. */
function lineFor(mountpoint: string): string {
  const target = mountpoint.replace(/[ \t\n\\]/g, (blank) => `\\${blank.charCodeAt(0).toString(8).padStart(3, '0')}`);
  return Buffer.from(`SRC=${FILESYSTEM_NAME} TARGET=${target} ROOT=/ OPTS=x-${FILESYSTEM_NAME}`).toString('latin1');
}

/** As latin1, so that other programs' lines are written back byte for byte. */
function readLines(): string[] {
  return existsSync(UTAB) ? readFileSync(UTAB, 'latin1').split('\n').filter(Boolean) : [];
}

/** Under libmount's lock, makes the table agree with whether an sdbc mount is there. */
function update(mountpoint: string): void {
  mkdirSync(dirname(UTAB), { recursive: true, mode: 0o755 });
  const lock = openSync(`${UTAB}.lock`, 'a', 0o600);
  try {
    for (let tries = 1; flock(lock, LOCK_EX_NB) < 0; tries++) {
      if (tries === LOCK_TRIES) throw lastError(`locking ${UTAB}`);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LOCK_RETRY_MS);
    }
    const ours = lineFor(mountpoint);
    const lines = [...readLines().filter((line) => line !== ours), ...(findMount(mountpoint)?.isSdbc ? [ours] : [])];
    const next = `${UTAB}.${FILESYSTEM_NAME}`;
    writeFileSync(next, lines.map((line) => `${line}\n`).join(''), 'latin1');
    chmodSync(next, 0o644);
    renameSync(next, UTAB);
  } finally {
    closeSync(lock);
  }
}

/** Call it once the mount is there. Without the helper there is nothing for umount to find, and nothing is written. */
export function addToUtab(mountpoint: string): void {
  if (applies() && UNMOUNT_HELPERS.some(existsSync) && !readLines().includes(lineFor(mountpoint))) update(mountpoint);
}

/** The line stays if a newer mount is at the same place. */
export function removeFromUtab(mountpoint: string): void {
  try {
    if (applies() && readLines().includes(lineFor(mountpoint))) update(mountpoint);
  } catch {
    // libmount passes over a line that has no mount.
  }
}
