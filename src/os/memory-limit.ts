// How much memory this process and its children may have.
import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { listMounts, type MountEntry } from './mount-table.js';
import { pageBytes } from './page-size.js';

/** By the type of filesystem: the process's line in /proc/self/cgroup, and the limits in a cgroup's files. */
const CGROUP_VERSIONS: Partial<Record<string, { line: RegExp; limits: Record<string, RegExp> }>> = {
  cgroup2: { line: /^0::(.*)$/m, limits: { 'memory.max': /^(\d+)$/m, 'memory.high': /^(\d+)$/m } },
  // This figure covers the ancestors that a container cannot see, too.
  cgroup: {
    line: /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(.*)$/m,
    limits: { 'memory.stat': /^hierarchical_memory_limit (\d+)$/m },
  },
};

export interface MemoryLimit {
  readonly bytes: number;
  readonly holder: 'machine' | 'cgroup';
}

/** The tightest of the machine's memory and the limits of this process's cgroup and its ancestors. Swap does not count. */
export function memoryLimit(): MemoryLimit {
  const membership = textOf('/proc/self/cgroup');
  const cgroupBytes = membership === '' ? Infinity : cgroupLimitBytes(membership, listMounts());
  // Zero where the system does not tell.
  const machineBytes = totalmem() || Infinity;
  return { bytes: Math.min(cgroupBytes, machineBytes), holder: cgroupBytes < machineBytes ? 'cgroup' : 'machine' };
}

/** A cgroup of version 1 has no bound of its own on dirty pages, so only the machine's holds within its limit. */
export function dirtyPagesBound(): { readonly dirtyBytes: number; readonly limitBytes: number } {
  const pages = /^nr_dirty_threshold (\d+)$/m.exec(textOf('/proc/vmstat'))?.[1];
  const version1 = listMounts().filter(({ type }) => type === 'cgroup');
  return {
    dirtyBytes: Number(pages ?? 0) * pageBytes(),
    limitBytes: cgroupLimitBytes(textOf('/proc/self/cgroup'), version1),
  };
}

export function cgroupLimitBytes(membership: string, mounts: readonly MountEntry[]): number {
  const found = mounts.flatMap((mount) => {
    const version = CGROUP_VERSIONS[mount.type];
    const cgroup = version?.line.exec(membership)?.[1];
    if (version === undefined || cgroup === undefined) return [];
    return lineageIn(mount, cgroup).flatMap((directory) =>
      Object.entries(version.limits).map(([name, limit]) => limit.exec(textOf(join(directory, name)))?.[1]),
    );
  });
  return Math.min(...found.map((digits) => Number(digits ?? Infinity)));
}

/** The directories of a cgroup and of those ancestors that the mount shows. */
function lineageIn({ mountpoint, root = '/' }: MountEntry, cgroup: string): string[] {
  const [top, own] = [root, cgroup].map((path) => path.split('/').filter(Boolean));
  const below = own.slice(top.length);
  if (top.some((name, depth) => name !== own[depth]) || below.includes('..')) return [];
  return [mountpoint, ...below.map((_, depth) => join(mountpoint, ...below.slice(0, depth + 1)))];
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
