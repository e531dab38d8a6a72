// Connections to a qemu-nbd of our own, which is started afresh for each.
//
// Two bytes of an image file are locked beside those of its lock: one by the keeper and its qemu-nbd, and one by the sdbc
// that wants it. The first without the second means that the image is about to be free, and is worth waiting for.
import type { ChildProcess } from 'node:child_process';
import { open, type FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { SdbcError, type ErrnoCode } from '../../os/errors.js';
import { startHelper } from '../../os/helper-process.js';
import { isByteLocked, lockByte } from '../../os/lock.js';
import { Connection } from '../nbd/connection.js';
import type { Dialer } from '../nbd/nbd-medium.js';
import { isRbd, parseRbd } from '../ceph/address.js';
import type { QemuImage } from './image-options.js';

const KEEPER = new URL('./keeper-main.js', import.meta.url);
const CLOSING_PATIENCE_MS = 60_000;
const POLL_MS = 5;
const SPARE_LIFE_MS = 2000;

export interface KeeperOrder {
  readonly image: QemuImage;
}

export type KeeperReport = { readonly socket: string } | { readonly code: ErrnoCode; readonly message: string };

/** A Ceph image has no file, so its two bytes are in the root directory, which stays, at a place that its name gives. */
function signsOf(source: string): { path: string; keptByte: number; wantedByte: number } {
  const [path, keptByte] = isRbd(source) ? ['/', (crc32(parseRbd(source).identity) >>> 1) * 2] : [source, 300];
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

/** Two writers would ruin a format's tables, and a lock that was kept for us says nothing of an orphan. */
async function expectNoOtherQemu(source: string, kept: FileHandle): Promise<void> {
  if (!(await isByteLocked(kept.fd, signsOf(source).keptByte))) return;
  throw new SdbcError('EBUSY', 'it is in use by the qemu-nbd of another sdbc; wait for that one, or stop it');
}

function spawnKeeper(kept?: FileHandle, locked?: FileHandle): ChildProcess {
  // Its own process group, so that Ctrl-C does not end qemu-nbd before the cache has drained.
  return startHelper(KEEPER, {
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc', kept?.fd ?? 'ignore', locked?.fd ?? 'ignore'],
  });
}

let spareKeeper: { process: ChildProcess; timer: NodeJS.Timeout } | undefined;

/** Lets the keeper of an image behind a socket load while that image is first looked at. Unused, it soon ends. */
export function prepareKeeper(): void {
  if (spareKeeper) return;
  try {
    const keeper = spawnKeeper().on('error', () => {});
    keeper.unref();
    keeper.channel?.unref();
    spareKeeper = { process: keeper, timer: setTimeout(() => takeSpareKeeper()?.disconnect(), SPARE_LIFE_MS).unref() };
  } catch {
    // It is started again when it is needed, and then says why it cannot be.
  }
}

function takeSpareKeeper(): ChildProcess | undefined {
  const keeper = spareKeeper?.process;
  clearTimeout(spareKeeper?.timer);
  spareKeeper = undefined;
  if (!keeper?.connected || keeper.exitCode !== null || keeper.signalCode !== null) return undefined;
  keeper.ref();
  keeper.channel?.ref();
  return keeper;
}

export class QemuNbd implements Dialer {
  private keeper: { process: ChildProcess; exited: Promise<unknown> } | undefined;
  private wanted: FileHandle | undefined;
  private isAbandoned = false;

  constructor(
    /** Asked for each start. Throws ESTALE if another image has taken this one's place. */
    private readonly findImage: () => Promise<QemuImage>,
    /** The file, with its lock. A Ceph image has none, nor has one behind a socket. */
    private readonly locked?: FileHandle,
  ) {}

  async dial(signal: AbortSignal): Promise<Connection> {
    // With the old one gone, none of its writes can land late.
    await this.close();
    if (this.isAbandoned) throw new SdbcError('ESTALE', 'the image has been given up');
    const image = await this.findImage();
    const keeper = await this.startKeeper(image);
    const letGo = (): void => void (keeper.connected && keeper.disconnect());
    if (image.socket !== undefined) signal.addEventListener('abort', letGo);
    const report = await new Promise<KeeperReport>((resolve) => {
      const vanish = (): void => resolve({ code: 'EIO', message: 'the keeper of qemu-nbd ended early; try again' });
      keeper.once('message', resolve).once('disconnect', vanish).on('error', vanish);
      keeper.send({ image } satisfies KeeperOrder, () => signal.aborted && image.socket !== undefined && letGo());
    }).finally(() => signal.removeEventListener('abort', letGo));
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
    await wanted?.close().catch(() => {});
    await keeper?.exited;
  }

  /** Ends qemu-nbd before it can write its tables into a file that holds something else now. */
  abandon(): void {
    this.isAbandoned = true;
    const keeper = this.keeper?.process;
    if (keeper?.pid && keeper.exitCode === null && keeper.signalCode === null) signalGroup(keeper.pid, 'SIGKILL');
  }

  private async startKeeper({ source, readOnly, socket }: QemuImage): Promise<ChildProcess> {
    if (socket !== undefined) return this.adopt(takeSpareKeeper() ?? spawnKeeper());
    const { path, keptByte, wantedByte } = signsOf(source);
    let kept: FileHandle | undefined;
    try {
      await awaitOrphan(source);
      kept = await open(path, 'r');
      if (this.locked && !readOnly) await expectNoOtherQemu(source, kept);
      await lockByte((this.wanted = await open(path, 'r')).fd, wantedByte);
      await lockByte(kept.fd, keptByte);
      return this.adopt(spawnKeeper(kept, this.locked));
    } finally {
      await kept?.close();
    }
  }

  private adopt(keeper: ChildProcess): ChildProcess {
    const exited = new Promise((resolve) => keeper.once('exit', resolve).on('error', resolve));
    // A qemu-nbd that has lost its keeper is stopped, and then replaced like one that has crashed.
    keeper.once('exit', (status) => status !== 0 && signalGroup(keeper.pid as number, 'SIGTERM'));
    this.keeper = { process: keeper, exited };
    return keeper;
  }
}

function signalGroup(leaderPid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-leaderPid, signal);
  } catch {
    // It has gone already.
  }
}
