// The keeper: a process that runs one qemu-nbd, and sees it out when sdbc lets go or is killed.
//
// Opening and closing an image changes qemu's bookkeeping in the file, but not the disk within it. The keeper puts the
// modification time back after each, so that recovery finds only guest writes in it.
//
// qemu-nbd ends with its last client. The keeper is one of its two, so it waits while the keeper reads the time, and
// still ends if the keeper is killed along with sdbc.
import { spawn } from 'node:child_process';
import { fstatSync, futimesSync, rmSync, writeFileSync, type BigIntStats } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, toSdbcError, type SdbcError } from '../../os/errors.js';
import { Connection } from '../nbd/connection.js';
import { makeSocketDirectory } from '../nbd/private-socket.js';
import { isRbd } from '../ceph/address.js';
import { directoryFor, hasFile, openingWords, type QemuImage } from './image-options.js';
import { withPassphrase } from './passphrase.js';
import { emptyQcow2 } from './qcow2-header.js';
import type { KeeperOrder, KeeperReport } from './qemu-nbd.js';
import { cannotRun, IMAGE_FD, OPEN_TIMEOUT_MS, qemuFailure, SIGN_FD, tooSlow } from './tools.js';

const POLL_MS = 3;
const STDERR_CHARS = 4096;

const released = new Promise<void>((done) => {
  process.once('disconnect', done);
  // A service manager signals every process at once, and sdbc still has its cache to drain.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
});

function report(message: KeeperReport): Promise<unknown> {
  return new Promise((done) => process.send?.(message, undefined, undefined, done));
}

/** Returns what puts the file's modification time back to what it is now, to the millisecond. */
function noteTime({ image }: KeeperOrder): () => void {
  if (image.readOnly || !hasFile(image)) return () => {};
  const before = statImage();
  return () => {
    const now = statImage();
    if (!before?.isFile() || !now || now.mtimeNs === before.mtimeNs) return;
    try {
      futimesSync(IMAGE_FD, now.atime, (Number(before.mtimeMs) + 0.5) / 1000);
    } catch {
      // Only the file's owner may. Recovery then asks before it writes.
    }
  };
}

/** Nothing if its filesystem is away. */
function statImage(): BigIntStats | undefined {
  try {
    return fstatSync(IMAGE_FD, { bigint: true });
  } catch {
    return undefined;
  }
}

function startQemu(
  image: QemuImage,
  socket: string,
  passphrase?: string,
): { stop(signal: NodeJS.Signals): void; end: Promise<SdbcError> } {
  const options = [`--socket=${socket}`, '--shared=2', `--cache=${image.isThrowaway ? 'unsafe' : 'writeback'}`];
  const emptyFile = join(dirname(socket), 'empty');
  if (typeof image.backing === 'object') writeFileSync(emptyFile, emptyQcow2());
  const isDevice = hasFile(image) && statImage()?.isBlockDevice() === true;
  const words = [
    ...options,
    image.readOnly ? '--read-only' : '--discard=unmap',
    ...openingWords(image, isDevice, emptyFile),
  ];
  // It holds the locks too, so that they last for as long as it could write.
  const locks = hasFile(image) ? [SIGN_FD, IMAGE_FD] : image.socket === undefined ? [SIGN_FD] : [];
  const cwd = hasFile(image) ? directoryFor(image.source) : '/';
  const qemu = withPassphrase(passphrase, (stdin) =>
    spawn('qemu-nbd', words, { cwd, stdio: [stdin, 'ignore', 'pipe', ...locks] }),
  );
  let stderr = '';
  qemu.stderr?.on('data', (text) => (stderr = `${stderr}${text}`.slice(-STDERR_CHARS)));
  const end = new Promise<SdbcError>((done) => {
    qemu.on('error', (error) => done(cannotRun('qemu-nbd', error)));
    qemu.on('close', () => done(qemuFailure(image, stderr)));
  });
  return { stop: (signal) => void qemu.kill(signal), end };
}

/** qemu-nbd listens before it opens the image, and answers after. */
async function connectWhenReady(path: string, signal: AbortSignal): Promise<Connection> {
  for (;;) {
    const connection = await Connection.open({ endpoint: { path }, exportName: '' }, signal).catch(() => undefined);
    if (connection) return connection;
    await sleep(POLL_MS, undefined, { signal });
  }
}

async function keep(order: KeeperOrder, directory: string, attempt = 0): Promise<void> {
  const { image } = order;
  const { passphrases = [] } = image;
  const socket = join(directory, 's');
  const undoOpening = noteTime(order);
  const qemu = startQemu(image, socket, passphrases[attempt]);
  const failed = new AbortController();
  void qemu.end.then((failure) => failed.abort(failure));
  // It has nothing to write, and would wait for reads that hang.
  if (image.socket !== undefined) void released.then(() => qemu.stop('SIGKILL'));
  const timer = setTimeout(() => failed.abort(tooSlow()), OPEN_TIMEOUT_MS);
  try {
    await connectWhenReady(socket, failed.signal);
  } catch {
    qemu.stop('SIGKILL');
    await qemu.end;
    const isWrongKey = codeOf(failed.signal.reason) === 'EACCES';
    if (isWrongKey && attempt + 1 < passphrases.length) return keep(order, directory, attempt + 1);
    throw failed.signal.reason;
  } finally {
    clearTimeout(timer);
  }
  undoOpening();
  // Once sdbc is connected the socket needs no name, and so no kill can leave one behind.
  process.once('message', () => rmSync(directory, { recursive: true, force: true }));
  await report({ socket });
  await Promise.race([released, qemu.end]);
  if (failed.signal.aborted) return;
  const undoClosing = noteTime(order);
  qemu.stop('SIGTERM');
  // Ceph's client waits for ever for a cluster that is away, and has no tables to write.
  if (isRbd(image.source)) setTimeout(() => qemu.stop('SIGKILL'), OPEN_TIMEOUT_MS);
  await qemu.end;
  undoClosing();
}

async function obey(order: KeeperOrder): Promise<void> {
  let directory: string | undefined;
  try {
    await keep(order, (directory = makeSocketDirectory()));
  } catch (error) {
    const { code, message } = toSdbcError(error);
    await report({ code, message });
  }
  if (directory) rmSync(directory, { recursive: true, force: true });
  process.exit();
}

process.once('message', (order: KeeperOrder) => void obey(order));
