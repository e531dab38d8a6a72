import { accessSync, closeSync, constants, existsSync, openSync, readFileSync, statfsSync } from 'node:fs';
import { release } from 'node:os';
import { delimiter, join } from 'node:path';
import type { CacheSize } from '../cache/size.js';
import { codeOf, messageOf, quote } from '../os/errors.js';
import { isAtLeast } from './manifest.js';
import { formatSize } from './size.js';

export interface Finding {
  /** `warn` costs a feature; `FAIL` means that no mount can work. */
  readonly verdict: 'ok' | 'warn' | 'FAIL';
  readonly text: string;
}

type Check = () => Finding | Promise<Finding>;

const CAP_SYS_ADMIN = 21n;
const SEAMLESS_RESTART_KERNEL = '5.1';
/** Of a cgroup's limit: the share with which heavy writing is tested. */
const SAFE_DIRTY_SHARE = 1 / 16;
const CONTAINER_CURE = 'in a container, add "--device /dev/fuse --cap-add SYS_ADMIN"';

const ok = (text: string): Finding => ({ verdict: 'ok', text });
const warn = (text: string): Finding => ({ verdict: 'warn', text });
const fail = (text: string): Finding => ({ verdict: 'FAIL', text });
const isRoot = (): boolean => process.geteuid?.() === 0;
const firstLine = (error: unknown): string => messageOf(error).split('\n')[0];

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

function findProgram(name: string): string | undefined {
  const directories = (process.env.PATH ?? '').split(delimiter);
  return directories.map((directory) => join(directory, name)).find(isExecutable);
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

async function checkKoffi(): Promise<Finding> {
  try {
    await import('../os/libc.js');
    return ok('system calls are available');
  } catch (error) {
    return fail(`does not load (${firstLine(error)}); reinstall sdbc with its optional dependencies`);
  }
}

function checkFuseDevice(): Finding {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
    return ok('can be opened');
  } catch (error) {
    const code = codeOf(error);
    if (code === 'EACCES') return fail('permission denied; use sudo, or have root run "chmod 666 /dev/fuse"');
    return fail(`cannot be opened (${code}); run "modprobe fuse" or, ${CONTAINER_CURE}`);
  }
}

function checkMountPrivilege(): Finding {
  // Not even the set-uid fusermount3 can gain what is outside the bounding set.
  const bounds = /^CapBnd:\s*(\w+)/m.exec(textOf('/proc/self/status'))?.[1];
  if (bounds && ((BigInt(`0x${bounds}`) >> CAP_SYS_ADMIN) & 1n) === 0n) {
    return fail(`CAP_SYS_ADMIN is withheld; ${CONTAINER_CURE}`);
  }
  return ok(isRoot() ? 'root mounts directly' : 'mounts go through fusermount3');
}

function checkFusermount(): Finding {
  const path = findProgram('fusermount3') ?? findProgram('fusermount');
  if (path) return ok(path);
  return (isRoot() ? warn : fail)('is missing, so only root can mount; install the fuse3 package');
}

function checkAllowOther(): Finding {
  if (isRoot() || /^\s*user_allow_other\s*(#.*)?$/m.test(textOf('/etc/fuse.conf'))) return ok('is permitted');
  return warn('is for root only; to use it, add the line "user_allow_other" to /etc/fuse.conf');
}

function checkKernel(): Finding {
  if (isAtLeast(release(), SEAMLESS_RESTART_KERNEL)) return ok(`${release()} hides a server restart from programs`);
  return warn(`${release()} lets programs notice a server restart; Linux ${SEAMLESS_RESTART_KERNEL} and later hide it`);
}

async function checkIoFlusher(): Promise<Finding> {
  const { becomeIoFlusher } = await import('../os/process.js');
  const refusal = becomeIoFlusher();
  if (refusal === undefined) return ok('the server may ask never to wait for I/O when memory is short');
  const cure =
    refusal === 'EPERM'
      ? 'mount as root with CAP_SYS_RESOURCE (in a container, add "--cap-add SYS_RESOURCE")'
      : 'it needs Linux 5.6';
  return warn(`PR_SET_IO_FLUSHER is refused, so a filesystem on a disk can hang when memory is short; ${cure}`);
}

async function checkDirtyPages(): Promise<Finding> {
  const { dirtyBytes, limitBytes } = (await import('../os/memory-limit.js')).dirtyPagesBound();
  const safeBytes = Math.floor(limitBytes * SAFE_DIRTY_SHARE);
  if (dirtyBytes <= safeBytes) return ok('cannot fill a cgroup of version 1 here');
  const risk = `can fill this cgroup of version 1 (${formatSize(limitBytes)}), so a filesystem on a disk may stall`;
  return warn(`${risk}; run sdbc outside it, or have root run "sysctl vm.dirty_bytes=${safeBytes}"`);
}

async function defaultCacheSize(): Promise<CacheSize> {
  return (await import('../cache/size.js')).chooseCacheSize();
}

async function checkCacheSize(): Promise<Finding> {
  const { cacheBytes, cacheNotice } = await defaultCacheSize();
  return cacheNotice ? warn(`by default ${cacheNotice}`) : ok(`${formatSize(cacheBytes)} by default`);
}

async function checkSharedMemory(): Promise<Finding> {
  const { cacheBytes } = await defaultCacheSize();
  const { bavail, bsize } = statfsSync('/dev/shm');
  const free = `${formatSize(bavail * bsize)} free`;
  if (bavail * bsize > cacheBytes) return ok(`${free} for the safe store`);
  return warn(`${free} is too little for the default cache's safe store; enlarge it (in Docker, --shm-size)`);
}

function checkMacFuse(): Finding {
  if (existsSync('/Library/Filesystems/macfuse.fs')) return ok('is installed');
  return fail('is missing; run "brew install --cask macfuse" and allow it in System Settings');
}

async function checkBinding(): Promise<Finding> {
  const { nativeBinding } = await import('../fuse/native/index.js');
  const binding = nativeBinding();
  if (binding) return ok(`served by ${binding}`);
  const cure = 'reinstall sdbc with its optional dependencies';
  if (process.platform === 'darwin') return fail(`no binding loads; ${cure}, under Node.js 22 or later`);
  return warn(`no binding loads, which matters only to --transport fuse-native; install libfuse2 and ${cure}`);
}

async function checkQemu(): Promise<Finding> {
  const missing = ['qemu-nbd', 'qemu-img'].find((name) => !findProgram(name));
  if (!missing) return ok('serves qcow2, the other formats, and Ceph images');
  const { INSTALL_QEMU } = await import('../storage/qemu/tools.js');
  return warn(`${missing} is missing, so only raw images and NBD work; ${INSTALL_QEMU}`);
}

async function checkDeadMounts(): Promise<Finding> {
  const { isDeadMount, listMounts } = await import('../os/mount.js');
  const dead: string[] = [];
  for (const { mountpoint } of listMounts().filter(({ isSdbc }) => isSdbc)) {
    if (await isDeadMount(mountpoint)) dead.push(quote(mountpoint));
  }
  if (dead.length === 0) return ok('none');
  return warn(`${dead.join(', ')}; mount there again, or run "sdbc unmount" on each`);
}

const LINUX_CHECKS: Record<string, Check> = {
  '/dev/fuse': checkFuseDevice,
  privilege: checkMountPrivilege,
  fusermount3: checkFusermount,
  '--allow-other': checkAllowOther,
  kernel: checkKernel,
  'low memory': checkIoFlusher,
  'dirty pages': checkDirtyPages,
  '/dev/shm': checkSharedMemory,
};

const CHECKS: Record<string, Check> = {
  'Node.js': () => ok(process.version),
  koffi: checkKoffi,
  ...(process.platform === 'darwin' ? { macFUSE: checkMacFuse } : LINUX_CHECKS),
  'cache size': checkCacheSize,
  'fuse-native': checkBinding,
  qemu: checkQemu,
  'dead mounts': checkDeadMounts,
};

export async function examineMachine(): Promise<Map<string, Finding>> {
  const findings = new Map<string, Finding>();
  for (const [subject, check] of Object.entries(CHECKS)) {
    try {
      findings.set(subject, await check());
    } catch (error) {
      findings.set(subject, warn(`could not be checked: ${firstLine(error)}`));
    }
  }
  return findings;
}
