// Bounds on the space that logs take. A failure here costs space or old lines, never the mount.
import {
  copyFileSync,
  fstatSync,
  ftruncateSync,
  lstatSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { removeFile } from '../os/files.js';
import { listMounts } from '../os/mount-table.js';
import { mountFile } from './unmount-result.js';

export const MAX_LOG_BYTES = 4 * 2 ** 20;
export const KEPT_LOGS = 32;

const LOG_NAME = /-[\da-f]{1,8}\.log$/;
const LOG_LINE = /^\{"level":"\w+","time":"[^"]+","name":"(?:supervisor|server)"/;

function attempt(action: () => void): void {
  try {
    action();
  } catch {
    // The log is the only place in which this could be said.
  }
}

/** Moves a full log's lines to `PATH.1`. Two processes append through the descriptor, so it is emptied in place. */
export function rotateIfFull(fd: number, path: string): void {
  attempt(() => {
    const { size, ino, nlink } = fstatSync(fd);
    if (size < MAX_LOG_BYTES) return;
    if (nlink === 0) return ftruncateSync(fd);
    // A link, or a file that has been moved, is someone else's to look after.
    if (lstatSync(path).ino !== ino) return;
    const copy = `${path}.${process.pid}.new`;
    attempt(() => {
      copyFileSync(path, copy);
      // The other process may have emptied it just now.
      if (statSync(copy).size >= size) renameSync(copy, `${path}.1`);
    });
    if (fstatSync(fd).size >= size) ftruncateSync(fd);
    removeFile(copy);
  });
}

/** Keeps the logs of present mounts, and of the latest that have ended. */
export function removeOldLogs(stateDir: string): void {
  attempt(() => {
    const paths = readdirSync(stateDir).flatMap((name) => (LOG_NAME.test(name) ? join(stateDir, name) : []));
    if (paths.length <= KEPT_LOGS) return;
    const inUse = new Set(listMounts().map(({ mountpoint }) => mountFile({ stateDir, mountpoint }, 'log')));
    const ended = paths
      .map((path) => ({ path, stats: lstatSync(path) }))
      .filter(({ path, stats }) => !inUse.has(path) && stats.isFile() && stats.size < 2 * MAX_LOG_BYTES)
      .sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs);
    for (const { path } of ended.slice(KEPT_LOGS)) {
      // The state directory may be one that holds other programs' logs too.
      if (LOG_LINE.test(readFileSync(path, 'latin1'))) [path, `${path}.1`].forEach(removeFile);
    }
  });
}
