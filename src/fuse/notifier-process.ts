// The notifier's helper process. It makes the calls that drop pages, and ends when its parent lets go or dies.
import { close, open, readFileSync, readSync, write, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { codeOf, type ErrnoCode, errnoNumber } from '../os/errors.js';

/** A notification for the device, or a file to open and close. With neither, the helper only answers. */
export interface Call {
  /** The calls of a queue are made one at a time, so that a hung disk holds few threads. */
  readonly queue?: string;
  readonly base64?: string;
  readonly open?: { path: string; flags: number };
}

export interface Order extends Call {
  readonly id: number;
}

export interface Outcome {
  readonly id: number;
  readonly code?: ErrnoCode;
}

const DEVICE_FD = 3;
/** Matches a line of /proc/locks for as long as a supervisor or a server has the device open. See device-copy.ts. */
const KEEPERS_LOCK = process.env.SDBC_KEEPERS_LOCK;
const CHECK_EVERY_MS = 50;
/** The list of locks can skip a line while it changes. */
const CHECKS_TO_BE_SURE = 3;
const MAX_REQUEST_BYTES = 2 << 20;

const lastByQueue = new Map<string, Promise<void>>();
const lastCloseByPath = new Map<string, Promise<void>>();
let unfinished = 0;

async function call({ base64, open: file }: Call): Promise<void> {
  if (base64) await promisify(write)(DEVICE_FD, Buffer.from(base64, 'base64'));
  if (file) closeLater(file.path, await promisify(open)(file.path, file.flags));
}

/** Older kernels close under the file's lock, which a write that waits for this drop holds. A file's closes share a thread. */
function closeLater(path: string, fd: number): void {
  const closeNow = (): Promise<void> => new Promise((resolve) => close(fd, () => resolve()));
  lastCloseByPath.set(path, (lastCloseByPath.get(path) ?? Promise.resolve()).then(closeNow));
}

async function carryOut(order: Order, previous?: Promise<void>): Promise<void> {
  unfinished++;
  await previous;
  // The next server drops everything anyway.
  const code = process.connected ? await call(order).then(() => undefined, codeOf) : undefined;
  unfinished--;
  if (process.connected) process.send!({ id: order.id, code } satisfies Outcome, () => {});
}

/** A notification that waits for a request keeps the connection alive, even if nobody is left to answer. */
async function endConnectionIfAbandoned(keepersLock: string): Promise<void> {
  for (let misses = 0; unfinished > 0; await sleep(CHECK_EVERY_MS)) {
    misses = readFileSync('/proc/locks', 'latin1').includes(keepersLock) ? 0 : misses + 1;
    if (misses >= CHECKS_TO_BE_SURE) failWaitingRequests();
  }
}

function failWaitingRequests(): void {
  const request = Buffer.allocUnsafe(MAX_REQUEST_BYTES);
  // A `fuse_out_header` is a `fuse_in_header`'s start, with a status in place of the opcode.
  const reply = request.subarray(0, 16);
  try {
    while (readSync(DEVICE_FD, request) > 0) {
      reply.writeUInt32LE(reply.length, 0);
      reply.writeInt32LE(-errnoNumber('ENOTCONN'), 4);
      writeSync(DEVICE_FD, reply);
    }
  } catch {
    // None is left, or this one took no reply. We look again soon.
  }
}

process.on('message', (order: Order) => {
  if (order.queue === undefined) void carryOut(order);
  else lastByQueue.set(order.queue, carryOut(order, lastByQueue.get(order.queue)));
});
process.on('disconnect', () => KEEPERS_LOCK && void endConnectionIfAbandoned(KEEPERS_LOCK));
