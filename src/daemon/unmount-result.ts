// How a mount ended, for an `sdbc unmount` that is not its parent. The file is made at the start, so that a full disk
// cannot keep the result out. The command opens it before it unmounts, and reads it once the mount's processes,
// which remove it, have gone. Version 1 is a line of JSON, with `failure` unless every byte is on its image.
import { fstatSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import { basename, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { makePrivateDirectory, PRIVATE_FILE, removeFile } from '../os/files.js';
import type { Failure } from './messages.js';

const RESULT_BYTES = 8192;
/** JSON spends at most six bytes on a character. */
const MAX_MESSAGE_CHARACTERS = 1300;

interface Where {
  readonly stateDir: string;
  readonly mountpoint: string;
}

/** The path of one of a mount's files in the state directory. */
export function mountFile({ stateDir, mountpoint }: Where, extension: 'log' | 'verdict'): string {
  const name = basename(mountpoint).replace(/[^\w.-]/g, '_');
  return join(stateDir, `${name.slice(0, 64)}-${crc32(mountpoint).toString(16)}.${extension}`);
}

/** Returns its descriptor. */
export function createResultFile(where: Where): number {
  const path = mountFile(where, 'verdict');
  try {
    makePrivateDirectory(where.stateDir);
    removeFile(path);
    const fd = openSync(path, 'wx', PRIVATE_FILE);
    writeSync(fd, ' '.repeat(RESULT_BYTES));
    return fd;
  } catch (error) {
    const problem = `cannot write in the state directory ${quote(where.stateDir)} (${describeErrno(codeOf(error))})`;
    throw new SdbcError(codeOf(error), `${problem}; choose another with --state-dir`);
  }
}

export function writeResult(fd: number, where: Where, failure: Failure | undefined): void {
  const message = failure?.message.slice(0, MAX_MESSAGE_CHARACTERS);
  const path = mountFile(where, 'verdict');
  try {
    writeSync(fd, JSON.stringify({ version: 1, failure: failure && { ...failure, message } }), 0);
    // A newer mount at the same place has made its own.
    if (statSync(path).ino === fstatSync(fd).ino) removeFile(path);
  } catch {
    // The command then finds no result, and looks for what is left.
  }
}

/** Nothing if the mount's processes were killed. */
export function readResult(fd: number): { failure?: Failure } | undefined {
  const text = readFileSync(fd, 'utf8').trim();
  return text === '' ? undefined : (JSON.parse(text) as { failure?: Failure });
}
