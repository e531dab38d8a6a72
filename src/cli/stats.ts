import { setTimeout as sleep } from 'node:timers/promises';
import { type MountStatus, readStatus } from '../daemon/client.js';
import { quote } from '../os/errors.js';
import { findMount, resolveMountpoint } from '../os/mount.js';
import { isRunning } from '../os/process.js';
import { type Invocation, UsageError } from './command.js';
import { ratesBetween } from './rates.js';
import { statsTable } from './stats-table.js';
import type { statsOptions } from './table.js';

function parseSeconds(text: string): number {
  const seconds = Number(/^(\d*\.?\d+)\s*s?$/i.exec(text.trim())?.[1]);
  if (seconds >= 0.1 && seconds <= 86_400) return seconds;
  throw new UsageError(`${quote(text)} is not an interval; give 0.1 to 86400 seconds, like 5 or 0.5`);
}

function parseCount(text: string | undefined): number {
  if (text === undefined) return Infinity;
  if (/^\d+$/.test(text.trim()) && Number(text) > 0) return Number(text);
  throw new UsageError(`--count ${quote(text)} is not a number of tables; give 1 or more`);
}

/** False once nobody reads. */
function print(text: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));
}

/** Nothing once the mount has ended. Where a restart mounts anew, it is away for a moment. */
async function nextStatus({ mountpoint, supervisorPid }: MountStatus): Promise<MountStatus | undefined> {
  for (; ; await sleep(100)) {
    try {
      return await readStatus(mountpoint);
    } catch (error) {
      if (isRunning(supervisorPid)) continue;
      if (findMount(mountpoint)?.isSdbc) throw error;
      return undefined;
    }
  }
}

export async function run({ operands, options }: Invocation<typeof statsOptions>): Promise<void> {
  const [mountpoint, interval = '1'] = operands;
  const intervalMs = 1000 * parseSeconds(interval);
  const count = parseCount(options.count);
  let before = await readStatus(resolveMountpoint(mountpoint));
  let beforeMs = performance.now();
  for (let printed = 0; printed < count; printed++) {
    await sleep(intervalMs);
    const now = await nextStatus(before);
    if (!now) return;
    const nowMs = performance.now();
    const seconds = (nowMs - beforeMs) / 1000;
    const disks = ratesBetween(before.disks, now.disks, seconds);
    const text = options.json
      ? JSON.stringify({ version: 1, time: new Date().toISOString(), seconds, disks })
      : `${printed > 0 ? '\n' : ''}${statsTable(disks).join('\n')}`;
    if (!(await print(`${text}\n`))) return;
    [before, beforeMs] = [now, nowMs];
  }
}
