import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { link, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { loadCrypto } from '../../os/crypto.js';
import { codeOf, messageOf, quote, SdbcError } from '../../os/errors.js';
import { syncDirectoryOf } from '../../os/files.js';
import { fileError } from '../../os/image-file.js';
import { FBA_BYTES } from '../../scsi/block-device.js';
import { driverOf, formatOfIdentity } from '../qemu/formats.js';
import { cannotRun, qemuWords } from '../qemu/tools.js';
import type { StorageInfo } from '../storage.js';

/** With subclusters of 4 KiB, writing a block reads nothing from the base. qemu has had them since 5.2. */
const LAYOUTS = ['extended_l2=on,cluster_size=128k', 'compat=1.1'];

/** Makes an empty overlay, whole or not at all. A file that has come to be at `path` meanwhile stays. */
export async function createOverlay(path: string, base: StorageInfo, isDurable: boolean): Promise<void> {
  const draft = join(dirname(path), `.sdbc-${loadCrypto().randomBytes(6).toString('hex')}.new`);
  try {
    // Nobody may read the changes who may not read the base.
    const file = await open(draft, 'wx', 0o600 | (base.mode & (base.gid === process.getegid!() ? 0o044 : 0o004)));
    try {
      await format(draft, base);
      if (isDurable) await file.sync();
    } finally {
      await file.close();
    }
    await link(draft, path).catch(async (error) => {
      // Some filesystems have no links.
      if (codeOf(error) !== 'EEXIST' && !existsSync(path)) await rename(draft, path);
    });
    await rm(draft, { force: true });
    if (isDurable) syncDirectoryOf(path);
  } catch (cause) {
    await rm(draft, { force: true }).catch(() => {});
    const why = cause instanceof SdbcError ? messageOf(cause) : `${fileError(cause).message}; check its directory`;
    throw new SdbcError(codeOf(cause), `overlay ${quote(path)} cannot be made: ${why}`, { cause });
  }
}

async function format(path: string, { identity, location, sizeBytes }: StorageInfo): Promise<void> {
  const backing = ['-u', '-b', location, '-F', driverOf(formatOfIdentity(identity))];
  const size = String(Math.ceil(sizeBytes / FBA_BYTES) * FBA_BYTES);
  let complaint = '';
  for (const layout of LAYOUTS) {
    try {
      await promisify(execFile)('qemu-img', [
        'create',
        '-q',
        '-f',
        'qcow2',
        '-o',
        layout,
        ...backing,
        '--',
        path,
        size,
      ]);
      return;
    } catch (error) {
      const { syscall, stderr = '' } = error as { syscall?: string; stderr?: string };
      if (syscall) throw cannotRun('qemu-img', error);
      complaint = stderr;
    }
  }
  throw new SdbcError('EIO', `qemu says: ${qemuWords(path, complaint)}; choose another directory`);
}
