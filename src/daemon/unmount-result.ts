// How a mount ended, for an `sdbc unmount` that is not its parent. The file is made at the start, so that a full disk
// cannot keep the result out. The command opens it before it unmounts, and reads it once the mount's processes,
// which remove it, have gone. Version 1 is a line of JSON, with `failure` unless every byte is on its image.
//
// A bind mount or a container's copy keeps a server alive after the unmount. The command then sends it DRAIN_SIGNAL,
// and a server that is still connected answers with a `DrainReport`, in JSON behind the room for the result.
//
// A program that serves a mount through the library gets no signal and need not end. It holds a lock on the file until
// the result is there, and takes a time of last change of zero as the request to drain.
import { fstatSync, ftruncateSync, futimesSync, openSync, readSync, statSync, writeSync } from 'node:fs';
import { basename, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { makePrivateDirectory, PRIVATE_FILE, removeFile } from '../os/files.js';
import type { Failure } from './messages.js';

/** Ignored by default, so it cannot harm a server that is starting or of an earlier version. */
export const DRAIN_SIGNAL = 'SIGURG';
/** A container that is starting has a copy of every mount for a moment. */
export const HOLDER_GRACE_MS = 3000;

const RESULT_BYTES = 8192;
const REPORT_BYTES = 8192;
/** Earlier commands parse the whole file, and must not take a report for a result. */
const REPORT_PREFIX = 'drain ';
/** JSON spends at most six bytes on a character. */
const MAX_MESSAGE_CHARACTERS = 1300;

export interface DrainReport {
  /** Differs from one drain to the next. */
  readonly id: string;
  readonly done: boolean;
  readonly failure?: Failure;
}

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
    writeSync(fd, ' '.repeat(RESULT_BYTES + REPORT_BYTES));
    return fd;
  } catch (error) {
    const problem = `cannot write in the state directory ${quote(where.stateDir)} (${describeErrno(codeOf(error))})`;
    throw new SdbcError(codeOf(error), `${problem}; choose another with --state-dir`);
  }
}

function shortened(failure: Failure | undefined): Failure | undefined {
  return failure && { ...failure, message: failure.message.slice(0, MAX_MESSAGE_CHARACTERS) };
}

function readText(fd: number, offset: number, lengthBytes: number): string {
  const bytes = Buffer.alloc(lengthBytes);
  return bytes.toString('utf8', 0, readSync(fd, bytes, 0, lengthBytes, offset)).trim();
}

export function writeResult(fd: number, where: Where, failure: Failure | undefined): void {
  const path = mountFile(where, 'verdict');
  try {
    writeSync(fd, JSON.stringify({ version: 1, failure: shortened(failure) }), 0);
    ftruncateSync(fd, RESULT_BYTES);
    // A newer mount at the same place has made its own.
    if (statSync(path).ino === fstatSync(fd).ino) removeFile(path);
  } catch {
    // The command then finds no result, and looks for what is left.
  }
}

/** Nothing if the mount's processes were killed. */
export function readResult(fd: number): { failure?: Failure } | undefined {
  const text = readText(fd, 0, RESULT_BYTES);
  return text === '' ? undefined : (JSON.parse(text) as { failure?: Failure });
}

export function markDrainWanted(fd: number): void {
  try {
    futimesSync(fd, 0, 0);
  } catch {
    // The command then says that it got no answer.
  }
}

/** Until the next report is written. */
export function isDrainWanted(fd: number): boolean {
  try {
    return fstatSync(fd).mtimeMs === 0;
  } catch {
    return false;
  }
}

export function writeDrainReport(fd: number, report: DrainReport): void {
  const bytes = Buffer.alloc(REPORT_BYTES, ' ');
  bytes.write(REPORT_PREFIX + JSON.stringify({ ...report, failure: shortened(report.failure) }));
  try {
    writeSync(fd, bytes, 0, REPORT_BYTES, RESULT_BYTES);
  } catch {
    // The command then says that it got no answer.
  }
}

/** Nothing if there is none, or it is being written just now. */
export function readDrainReport(fd: number): DrainReport | undefined {
  try {
    return JSON.parse(readText(fd, RESULT_BYTES, REPORT_BYTES).slice(REPORT_PREFIX.length)) as DrainReport;
  } catch {
    return undefined;
  }
}
