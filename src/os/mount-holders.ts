// Who keeps a filesystem alive after it was unmounted in one place. Linux only. No mount is touched.
import { readdirSync, readFileSync } from 'node:fs';
import { quote } from './errors.js';
import { linkTarget, listMounts, parseMountInfo } from './mount-table.js';

const MAX_NAMED = 4;

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** Where the filesystem with this device number is mounted in our own namespace. */
export function mountpointsOf(device: string | undefined): string[] {
  return listMounts().flatMap((entry) => (device !== undefined && entry.device === device ? entry.mountpoint : []));
}

function copiesElsewhere(device: string): string[] {
  const namespaceOf = (pid: string): string => linkTarget(`/proc/${pid}/ns/mnt`) ?? textOf(`/proc/${pid}/mountinfo`);
  const seen = new Set([namespaceOf('self'), textOf('/proc/self/mountinfo')]);
  return readdirSync('/proc').flatMap((pid) => {
    if (!/^\d+$/.test(pid)) return [];
    const namespace = namespaceOf(pid);
    if (seen.has(namespace)) return [];
    seen.add(namespace);
    const owner = `process ${pid} (${quote(textOf(`/proc/${pid}/comm`).trim())})`;
    return parseMountInfo(textOf(`/proc/${pid}/mountinfo`))
      .filter((entry) => entry.device === device)
      .map(({ mountpoint }) => `${quote(mountpoint)} in the mount namespace of ${owner}`);
  });
}

/** Each mount that can be seen, in words, of a filesystem that is known to be alive. */
export function findHolders(device: string | undefined): string[] {
  return device === undefined ? [] : [...mountpointsOf(device).map(quote), ...copiesElsewhere(device)];
}

/**
 * For a filesystem that is about to be unmounted at `mountpoint`, and may end with that: which of its other mounts are
 * still there. The number alone cannot tell, as the kernel gives it to the next filesystem that is mounted.
 */
export function followHolders(device: string | undefined, mountpoint: string): () => string[] {
  const others = findHolders(device).filter((holder) => holder !== quote(mountpoint));
  return () => findHolders(device).filter((holder) => others.includes(holder));
}

/** The cause and the cure, for a filesystem that is known to be held. */
export function describeHolders(holders: readonly string[]): string {
  if (holders.length === 0) {
    const suspects = 'a file or loop device that is open in a lazily unmounted copy, or a container out of sight';
    return `something that no mount table shows still holds it: ${suspects}; it ends when that lets go`;
  }
  const more = holders.length > MAX_NAMED ? ` and ${holders.length - MAX_NAMED} more` : '';
  return `it is still mounted at ${holders.slice(0, MAX_NAMED).join(', ')}${more}; unmount it there too`;
}
