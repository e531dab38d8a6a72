// Mounts test/fuse/server.js in a folder of its own, and takes it all away when the test ends.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, mkdtempSync, realpathSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { findMount, mountFuseDevice, unmount } from '../../dist/os/mount.js';
import { createSharedMemory } from '../../dist/os/process.js';
import { killAndWait, SLOWNESS } from '../support/run.js';

export const MIB = 1 << 20;
export const ROOT = join(import.meta.dirname, '..', '..');
const TIMEOUT_MS = 30_000 * SLOWNESS;

let node22;
/** The Node under which a binding is the one that loads. */
export function nodeFor(binding) {
  if (binding !== 'fuse-napi') return process.execPath;
  return (node22 ??= execFileSync(process.execPath, [join(ROOT, 'scripts/install-node22.js')], {
    encoding: 'utf8',
  }).trim());
}

export async function run(program, ...args) {
  const { stdout } = await promisify(execFile)(program, args, { timeout: TIMEOUT_MS, killSignal: 'SIGKILL' });
  return stdout.trim();
}

/** A child process that is killed when the test ends. Until it has gone, its open files would keep a mount busy. */
export function start(program, args, options) {
  const child = spawn(program, args, options);
  child.ended = once(child, 'close');
  onTestFinished(() => killAndWait(child));
  return child;
}

export function makeScratch(sizeBytes = 16 * MIB) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'sdbc-fuse-')));
  const mountpoint = join(folder, 'a b,"$é\\');
  const image = join(folder, 'image');
  mkdirSync(mountpoint);
  writeFileSync(image, '');
  truncateSync(image, sizeBytes);
  onTestFinished(async () => {
    while (findMount(mountpoint)) await unmount(mountpoint, { lazy: true });
    rmSync(folder, { recursive: true });
  });
  return { folder, mountpoint, image, sizeBytes, disk: join(mountpoint, 'disk') };
}

/** Mounts as a supervisor does. */
export async function holdMount({ mountpoint }) {
  const fd = await mountFuseDevice(mountpoint, { allowOther: false });
  onTestFinished(() => closeSync(fd));
  return fd;
}

/** The memory that a supervisor gives to each of its servers. */
export function holdMemory() {
  const fd = createSharedMemory(4096);
  onTestFinished(() => closeSync(fd));
  return fd;
}

/** `via` is `kernel`, or the name of a binding. `mostMinor` makes it treat the kernel as an older one. */
export async function startServer(via, scratch, { fd, memoryFd, mostMinor, ...options } = {}) {
  const transport = via === 'kernel' ? 'kernel' : 'fuse-native';
  const settings = JSON.stringify({ ...scratch, transport, ...options, fd: fd && 4, memoryFd: memoryFd && 5 });
  const child = start(nodeFor(via), [join(import.meta.dirname, 'server.js'), settings], {
    stdio: ['ignore', 'inherit', 'pipe', 'ipc', fd ?? 'ignore', memoryFd ?? 'ignore'],
    env: { ...process.env, ...(mostMinor && { SDBC_TEST_FUSE_MINOR: mostMinor }) },
  });
  let errors = '';
  child.stderr.on('data', (text) => (errors += text));
  // A server that reports a fault fails its test, and one that hangs must not hang the test's own calls.
  const watchdog = setTimeout(() => child.kill('SIGKILL'), TIMEOUT_MS);
  const failed = child.ended.then(() => Promise.reject(new Error(`the server ended: ${errors}`)));
  const nextMessage = async () => (await Promise.race([once(child, 'message'), failed]))[0];
  const hello = await nextMessage();
  onTestFinished(() => {
    clearTimeout(watchdog);
    if (errors) throw new Error(errors);
  });

  const ask = async (...command) => {
    child.send(command);
    return (await nextMessage()).result;
  };
  return { ...scratch, ...hello, child, ask };
}

export function mountServer(via, { sizeBytes, ...options } = {}) {
  return startServer(via, makeScratch(sizeBytes), options);
}

export function fioVerify(disk, ...args) {
  const job = ['--name=verify', `--filename=${disk.replaceAll(':', '\\:')}`, '--rw=randwrite', '--fallocate=none'];
  return run('fio', ...job, '--verify=crc32c', '--verify_fatal=1', '--verify_state_save=0', ...args);
}

export async function textAt(file, offset, length) {
  return (await file.read(Buffer.alloc(length), 0, length, offset)).buffer.toString();
}
