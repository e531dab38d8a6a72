// Where a snapshot's overlay lives: in a directory of its own, `snapshots/RANDOM.snapshot` in the state directory.
//
// Every process that may still want it has a read-only image lock on that directory, which has its name only once it is
// locked. So one without a lock is a dead mount's.
import { existsSync } from 'node:fs';
import { mkdir, open, readdir, realpath, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { loadCrypto } from '../../os/crypto.js';
import { codeOf, quote, SdbcError } from '../../os/errors.js';
import { fileError } from '../../os/image-file.js';
import { holdImageLock, isImageInUse, type HeldLock } from '../../os/lock.js';
import type { LockShare } from '../storage.js';

const FILE = 'overlay.qcow2';
const DIRECTORY = /^[\da-f]{16}\.snapshot$/;
const DRAFT = /^[\da-f]{16}\.snapshot\.new$/;
const DRAFT_GRACE_MS = 60_000;

export function newSnapshotPath(stateDir: string): string {
  return join(stateDir, 'snapshots', `${loadCrypto().randomBytes(8).toString('hex')}.snapshot`, FILE);
}

export function isSnapshotPath(path: string): boolean {
  return basename(path) === FILE && DIRECTORY.test(basename(dirname(path)));
}

/** The overlays of snapshots that nobody has any more, without links in their paths. */
export async function deadSnapshots(stateDir: string): Promise<string[]> {
  // Every node asks, and most need not wait for the answer.
  if (!existsSync(join(stateDir, 'snapshots'))) return [];
  const parent = await realpath(join(stateDir, 'snapshots')).catch(() => undefined);
  if (parent === undefined) return [];
  const dead: string[] = [];
  for (const name of await readdir(parent)) {
    const directory = join(parent, name);
    // Another process may be clearing it away too.
    if (await isDead(directory).catch(() => false)) dead.push(join(directory, FILE));
  }
  return dead;
}

async function isDead(directory: string): Promise<boolean> {
  if (DRAFT.test(basename(directory))) return Date.now() - (await stat(directory)).mtimeMs > DRAFT_GRACE_MS;
  if (!DIRECTORY.test(basename(directory))) return false;
  const handle = await open(directory, 'r');
  return !(await isImageInUse(handle.fd).finally(() => handle.close()));
}

export function removeSnapshot(path: string): Promise<void> {
  return rm(dirname(path), { recursive: true, force: true });
}

/** One snapshot's directory, from its first use until its disk is closed. */
export class SnapshotPlace {
  private held: Promise<HeldLock | undefined> | undefined;

  constructor(
    private readonly path: string,
    private readonly share: LockShare | undefined,
    isInherited: boolean,
  ) {
    // At once, since its disk may stay detached, and the supervisor may die.
    if (isInherited) this.held = holdImageLock(dirname(path), true).catch(() => undefined);
  }

  async prepare(): Promise<void> {
    await (this.held ??= this.make());
  }

  async remove(): Promise<void> {
    const lock = await this.held?.catch(() => undefined);
    if (!lock) return;
    await removeSnapshot(this.path).finally(() => lock.release());
    await this.share?.release();
  }

  private async make(): Promise<HeldLock> {
    const directory = dirname(this.path);
    let lock: HeldLock | undefined;
    try {
      await mkdir(`${directory}.new`, { recursive: true, mode: 0o700 });
      lock = await holdImageLock(`${directory}.new`, true);
      await rename(`${directory}.new`, directory);
    } catch (cause) {
      await lock?.release();
      const problem = `a snapshot cannot be made in ${quote(dirname(directory))} (${fileError(cause).message})`;
      throw new SdbcError(codeOf(cause), `${problem}; choose another --state-dir`, { cause });
    }
    await this.share?.hold(directory);
    return lock;
  }
}
