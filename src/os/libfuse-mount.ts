// What a server needs to know about a mount that libfuse made in this process, and that its bindings do not tell.
import { closeSync, readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDisconnected, shareDescriptor } from './descriptors.js';
import { findMount, linkTarget } from './mount-table.js';

const CHECK_EVERY_MS = 100;

/** Resolves when the kernel has let go of this process's one mount. Until then it keeps the process alive. */
export async function waitUntilReleased(mountpoint: string): Promise<void> {
  // On Linux the mount table will not do: after a lazy unmount, open files are still served.
  if (process.platform === 'darwin') return waitUntil(() => !findMount(mountpoint)?.isSdbc);

  const device = readdirSync('/proc/self/fd').find((fd) => linkTarget(`/proc/self/fd/${fd}`) === '/dev/fuse');
  if (device === undefined) return;
  const fd = shareDescriptor(Number(device));
  await waitUntil(() => isDisconnected(fd));
  closeSync(fd);
}

async function waitUntil(isDone: () => boolean): Promise<void> {
  while (!isDone()) await sleep(CHECK_EVERY_MS);
}

/** Whether the thread that made a request has gone, or has a signal that it cannot take until we answer. */
export function wantsToStopWaiting(threadId: number): boolean {
  try {
    if (process.platform === 'darwin') return !process.kill(threadId, 0);
    const status = readFileSync(`/proc/${threadId}/status`, 'latin1');
    const signals = (field: string): bigint => BigInt(`0x${new RegExp(`^${field}:\\s*(\\w+)`, 'm').exec(status)![1]}`);
    return ((signals('SigPnd') | signals('ShdPnd')) & ~signals('SigBlk')) !== 0n;
  } catch {
    return true;
  }
}
