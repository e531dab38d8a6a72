// Talks to a running mount from outside, through its control files.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { MountStatus } from '../fs/control/status.js';
import { CONTROL_DIRECTORY } from '../fs/image-argument.js';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { findMount } from '../os/mount.js';

export type { MountStatus };

export function controlPath(mountpoint: string, ...names: string[]): string {
  return join(mountpoint, CONTROL_DIRECTORY, ...names);
}

export function expectMount(mountpoint: string): void {
  if (findMount(mountpoint)?.isSdbc) return;
  throw new SdbcError('EINVAL', `${quote(mountpoint)} is not an sdbc mount; check the path`);
}

export async function readControlFile(mountpoint: string, ...names: string[]): Promise<string> {
  expectMount(mountpoint);
  try {
    return await readFile(controlPath(mountpoint, ...names), 'utf8');
  } catch (error) {
    const code = codeOf(error);
    if (code === 'EACCES')
      throw new SdbcError(code, `${quote(mountpoint)} is another user's mount; run this as that user`);
    if (code === 'ENOTDIR') {
      throw new SdbcError(
        code,
        `${quote(mountpoint)} is a bind mount of one file; give the whole mount, or use umount`,
      );
    }
    const cure = 'if its server has died, "sdbc unmount" or a new mount recovers its data';
    throw new SdbcError(code, `the mount at ${quote(mountpoint)} does not answer (${code}); ${cure}`);
  }
}

export async function readStatus(mountpoint: string): Promise<MountStatus> {
  return JSON.parse(await readControlFile(mountpoint, 'status')) as MountStatus;
}
