// Connections to a qemu-nbd of our own, which is started afresh for each.
//
// Two bytes of an image file are locked beside those that qemu locks: one by the keeper, and one by the sdbc that wants
// it. The first without the second means that the image is about to be free, and is worth waiting for.
import type { ChildProcess } from 'node:child_process';
import { open, type FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { SdbcError, type ErrnoCode } from '../../os/errors.js';
import { startHelper } from '../../os/helper-process.js';
import { isByteLocked, lockByte } from '../../os/lock.js';
import { Connection } from '../nbd/connection.js';
import type { Dialer } from '../nbd/nbd-medium.js';
import { isRbd, parseRbd } from '../rbd.js';
import type { QemuImage } from './tools.js';

const KEEPER = new URL('./keeper-main.js', import.meta.url);
const CLOSING_PATIENCE_MS = 60_000;
const POLL_MS = 5;

export interface KeeperOrder {
  readonly image: QemuImage;
  /** The file whose modification time is to show only guest writes. */
  readonly timedFile?: string;
}

export type KeeperReport = { readonly socket: string } | { readonly code: ErrnoCode; readonly message: string };

/** A Ceph image has no file, so its two bytes are in the keeper's program, at a place that its name gives. */
function signsOf(source: string): { path: string | URL; keptByte: number; wantedByte: number } {
  const [path, keptByte] = isRbd(source) ? [KEEPER, (crc32(parseRbd(source).identity) >>> 1) * 2] : [source, 300];
  return { path, keptByte, wantedByte: keptByte + 1 };
}

/** Waits, within reason, while the qemu-nbd of an sdbc that has gone is still closing the image. */
export async function awaitOrphan(source: string): Promise<void> {
  const { path, keptByte, wantedByte } = signsOf(source);
  const file = await open(path, 'r');
  const isOrphaned = async (): Promise<boolean> =>
    (await isByteLocked(file.fd, keptByte)) && !(await isByteLocked(file.fd, wantedByte));
  try {
    const deadlineMs = performance.now() + CLOSING_PATIENCE_MS;
    while ((await isOrphaned()) && performance.now() < deadlineMs) await sleep(POLL_MS);
  } finally {
    await file.close();
  }
}

export class QemuNbd implements Dialer {
  private keeper: { process: ChildProcess; exited: Promise<unknown> } | undefined;
  private wanted: FileHandle | undefined;

  constructor(
    private readonly order: KeeperOrder,
    /** Throws ESTALE if another image has taken this one's place. */
    private readonly checkSame?: () => Promise<void>,
  ) {}

  async dial(signal: AbortSignal): Promise<Connection> {
    // With the old one gone, none of its writes can land late.
    await this.close();
    await this.checkSame?.();
    const keeper = await this.startKeeper();
    const report = await new Promise<KeeperReport>((resolve) => {
      const vanish = (): void => resolve({ code: 'EIO', message: 'the keeper of qemu-nbd ended early; try again' });
      keeper.once('message', resolve).once('disconnect', vanish).on('error', vanish);
      keeper.send(this.order, () => {});
    });
    if ('code' in report) throw new SdbcError(report.code, report.message);
    const connection = await Connection.open({ endpoint: { path: report.socket }, exportName: '' }, signal);
    keeper.send('connected', () => {});
    keeper.unref();
    keeper.channel?.unref();
    return connection;
  }

  async close(): Promise<void> {
    const { keeper, wanted } = this;
    this.keeper = this.wanted = undefined;
    keeper?.process.ref();
    if (keeper?.process.connected) keeper.process.disconnect();
    await wanted?.close();
    await keeper?.exited;
  }

  private async startKeeper(): Promise<ChildProcess> {
    const { source } = this.order.image;
    const { path, keptByte, wantedByte } = signsOf(source);
    let kept: FileHandle | undefined;
    try {
      await awaitOrphan(source);
      await lockByte((this.wanted = await open(path, 'r')).fd, wantedByte);
      await lockByte((kept = await open(path, 'r')).fd, keptByte);
      // Its own process group, so that Ctrl-C does not end qemu-nbd before the cache has drained.
      const keeper = startHelper(KEEPER, {
        detached: true,
        execArgv: ['--max-semi-space-size=1'],
        stdio: ['ignore', 'ignore', 'ignore', 'ipc', kept.fd],
      });
      const exited = new Promise((resolve) => keeper.once('exit', resolve).on('error', resolve));
      keeper.once('exit', (status) => status !== 0 && stopGroup(keeper.pid as number));
      this.keeper = { process: keeper, exited };
      return keeper;
    } finally {
      await kept?.close();
    }
  }
}

/** A qemu-nbd that has lost its keeper is stopped, and then replaced like one that has crashed. */
function stopGroup(leaderPid: number): void {
  try {
    process.kill(-leaderPid, 'SIGTERM');
  } catch {
    // It has gone already.
  }
}
