// The wire structures that we send, apart from the replies to reads and writes. Each is a list of 32-bit words.
import { constants } from 'node:fs';
import { type Attributes, type DirectoryEntry, MAX_TRANSFER_BYTES, type NodeId } from '../../fs/filesystem.js';
import { pageBytes } from '../../os/page-size.js';
import { BLOCK_BYTES, MAX_NAME_BYTES } from '../transport.js';
import { MAJOR, Notification } from './protocol.js';

export const HEADER_BYTES = 16;

/**
 * Names and attributes are never cached. That costs reads and writes nothing. It makes the kernel ask for the size at
 * each stat, open and seek to the end, and shows us every call that goes by a path (see truncating-opens.ts).
 */
const NEVER_VALID = 0;
/** The most that the field holds, so that requests stuck on a hung disk leave room for the other disks'. */
const MAX_BACKGROUND = 0xffff;

const wide = (value: number): number[] => [value % 2 ** 32, Math.floor(value / 2 ** 32)];
const zeros = (count: number): number[] => new Array<number>(count).fill(0);
const pack = (...words: (number | number[])[]): Buffer => Buffer.from(Uint32Array.from(words.flat()).buffer);

function attr({ node, mode, uid, gid, sizeBytes, allocatedBytes = sizeBytes, modifiedMs }: Attributes): number[] {
  const timeMs = Math.max(modifiedMs, 0);
  const seconds = wide(Math.floor(timeMs / 1000));
  const nanoseconds = Math.floor((timeMs % 1000) * 1e6);
  const links = (mode & constants.S_IFMT) === constants.S_IFDIR ? 2 : 1;
  return [
    [wide(node), wide(sizeBytes), wide(Math.ceil(allocatedBytes / 512))],
    [seconds, seconds, seconds, nanoseconds, nanoseconds, nanoseconds],
    [mode, links, uid, gid, 0, BLOCK_BYTES, 0],
  ].flat(2);
}

export function entryOut(attributes: Attributes): Buffer {
  const generation = wide(0);
  return pack(wide(attributes.node), generation, wide(NEVER_VALID), wide(NEVER_VALID), zeros(2), attr(attributes));
}

export function attrOut(attributes: Attributes): Buffer {
  return pack(wide(NEVER_VALID), zeros(2), attr(attributes));
}

export function openOut(handle: number, openFlags: number): Buffer {
  return pack(wide(handle), openFlags, 0);
}

export function lseekOut(offset: number): Buffer {
  return pack(wide(offset));
}

export function pollOut(events: number): Buffer {
  return pack(events, 0);
}

export function statfsOut(totalBytes: number): Buffer {
  const freeAndFileCounts = zeros(8);
  const blocks = wide(Math.ceil(totalBytes / BLOCK_BYTES));
  return pack(blocks, freeAndFileCounts, BLOCK_BYTES, MAX_NAME_BYTES, BLOCK_BYTES, zeros(7));
}

export function initOut(minor: number, flags: number, flags2: number): Buffer {
  const [maxReadahead, maxWrite, maxPages] = [MAX_TRANSFER_BYTES, MAX_TRANSFER_BYTES, MAX_TRANSFER_BYTES / pageBytes()];
  const backgroundAndCongestion = MAX_BACKGROUND | (MAX_BACKGROUND << 16);
  const timeGranularityNs = 1;
  return pack(
    [MAJOR, minor, maxReadahead, flags, backgroundAndCongestion, maxWrite, timeGranularityNs, maxPages, flags2],
    zeros(7),
  );
}

/** As many entries from `start` on as fit. Each carries the position of the one after it. */
export function directoryOut(entries: DirectoryEntry[], start: number, capacityBytes: number): Buffer {
  const records: Buffer[] = [];
  let usedBytes = 0;
  for (let index = start; index < entries.length; index++) {
    const { node, mode, name } = entries[index];
    const nameBytes = Buffer.from(name);
    const head = pack(wide(node), wide(index + 1), nameBytes.length, mode >> 12);
    const record = Buffer.concat([head, nameBytes], head.length + Math.ceil(nameBytes.length / 8) * 8);
    if ((usedBytes += record.length) > capacityBytes) break;
    records.push(record);
  }
  return Buffer.concat(records);
}

function notification(code: number, body = pack()): Buffer {
  return Buffer.concat([pack(HEADER_BYTES + body.length, code, wide(0)), body]);
}

export function dropPagesNotification(node: NodeId, offset: number, endOffset: number): Buffer {
  const lengthOrAll = endOffset === Infinity ? 0 : endOffset - offset;
  return notification(Notification.INVAL_INODE, pack(wide(node), wide(offset), wide(lengthOrAll)));
}

export function wakeNotification(poller: number): Buffer {
  return notification(Notification.POLL, pack(wide(poller)));
}

export function resendNotification(): Buffer {
  return notification(Notification.RESEND);
}
