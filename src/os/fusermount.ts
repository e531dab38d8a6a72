// The set-user-ID helper through which users other than root mount and unmount on Linux.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { receiveDescriptor, socketPair } from './descriptors.js';
import { codeOf, type ErrnoCode, quote, SdbcError } from './errors.js';

const PROGRAMS = ['fusermount3', 'fusermount'];

/** The helper reports in words only. */
const COMPLAINTS: [RegExp, ErrnoCode][] = [
  [/resource busy$/, 'EBUSY'],
  [/not found in \/etc\/mtab$|Invalid argument$/, 'EINVAL'],
  [/No such file or directory$/, 'ENOENT'],
  [/Not a directory$/, 'ENOTDIR'],
  [/no write access|Permission denied$/, 'EACCES'],
  [/Operation not permitted$/, 'EPERM'],
];

/** Returns the /dev/fuse descriptor of the new mount. */
export async function mountWithHelper(mountpoint: string, options: string[]): Promise<number> {
  const [ours, theirs] = socketPair();
  try {
    await runHelper(['-o', options.join(','), '--', mountpoint], theirs);
    const fd = receiveDescriptor(ours);
    if (fd === undefined) throw new SdbcError('EIO', 'fusermount3 returned no descriptor; reinstall the fuse3 package');
    return fd;
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

export function unmountWithHelper(mountpoint: string, lazy: boolean): Promise<void> {
  return runHelper([lazy ? '-uz' : '-u', '--', mountpoint]);
}

async function runHelper(args: string[], socket?: number): Promise<void> {
  for (const program of PROGRAMS) {
    const helper = spawn(program, args, {
      stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
      env: { ...process.env, LC_ALL: 'C', _FUSE_COMMFD: '3' },
    });
    try {
      await once(helper, 'spawn');
    } catch (error) {
      // EACCES also comes from a directory in PATH that this user may not search.
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EACCES') continue;
      throw error;
    }
    const [complaint] = await Promise.all([text(helper.stderr!), once(helper, 'exit')]);
    if (helper.exitCode === 0) return;
    throw helperError(complaint.trim());
  }
  throw new SdbcError('ENOSYS', 'users other than root need fusermount3, which is missing; install the fuse3 package');
}

function helperError(complaint: string): SdbcError {
  if (complaint.includes('user_allow_other')) {
    return new SdbcError('ENOTSUP', 'only root may use --allow-other here; add user_allow_other to /etc/fuse.conf');
  }
  return new SdbcError(COMPLAINTS.find(([pattern]) => pattern.test(complaint))?.[1] ?? 'EIO', quote(complaint));
}
