// What the crash tests share: sandboxes whose stores are their own, and ways to kill and to leave data behind.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { expectContent, expectErrno, fsync, KIB, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { isRunning, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

/** An image before and after the write that most tests make. That write begins and ends within a cache block. */
export const OLD = noise(MIB, 1);
export const PATCH = noise(300 * KIB, 2);
export const PATCH_AT = 200 * KIB + 512;
export const NEW = patched(OLD, PATCH, PATCH_AT);
export const PATCH_BYTES = `${PATCH.length} bytes`;
export const PATCH_RANGE = `FBA ${PATCH_AT / 512} length ${PATCH.length / 512}`;

export const SMALL_CACHE = ['--cache-size', '8M'];

/** A sandbox with `disk.img`, and a store directory that no other mount on the machine sees. */
export function crashBox(transport) {
  const box = sandbox(transport);
  const storeDir = (box.env.SDBC_STORE_DIR = mkdtempSync('/dev/shm/sdbc-test-'));
  box.defer(() => rmSync(storeDir, { recursive: true }));
  box.image('disk.img', OLD);
  return box;
}

export function storesIn(directory) {
  const names = existsSync(directory) ? readdirSync(directory) : [];
  return names.filter((name) => /\.(store|new)$/.test(name)).map((name) => join(directory, name));
}

export function savedFiles(box) {
  return storesIn(box.path('state/sdbc'));
}

export function storesOf(box) {
  return [...storesIn(box.env.SDBC_STORE_DIR), ...savedFiles(box)];
}

/** Checks that `disk.img` has this content, and that no store is left. */
export async function expectSettled(box, content = NEW) {
  await expectContent(box.path('disk.img'), content);
  expect(storesOf(box)).toEqual([]);
}

export function mountFaulty(box, ...args) {
  return box.mount(...SMALL_CACHE, '--faults', ...(args.length > 0 ? args : ['disk.img', 'mnt']));
}

/** Writes the patch so that it stays in the cache. */
export async function writeUnflushed(mount, name = 'disk.img', patch = PATCH) {
  await mount.set(`dev/${name}/faults`, 'hang');
  await writeAt(mount.disk(name), PATCH_AT, patch);
}

/** Writes the patch to a disk that refuses it. */
export async function writePinned(mount, name = 'disk.img') {
  await mount.set(`dev/${name}/faults`, 'write EIO');
  await writeAt(mount.disk(name), PATCH_AT, PATCH);
  await expectErrno(fsync(mount.disk(name)), 'EIO');
}

/** Leaves a dead mount whose store has the patch for `disk.img`. */
export async function deadMount(box, ...args) {
  const mount = await mountFaulty(box, ...args);
  await writeUnflushed(mount);
  await mount.kill();
  return mount;
}

/** A write within half a second of the kill may be the dead server's own, and is not held against the image. */
export function outlastSlack() {
  return sleep(600);
}

function serverOf({ supervisorPid }) {
  const children = readFileSync(`/proc/${supervisorPid}/task/${supervisorPid}/children`, 'utf8');
  const isServer = (pid) => readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('server-main');
  return children.split(' ').filter(Boolean).map(Number).find(isServer);
}

/** Kills the server, and waits until the supervisor has started another or has ended. */
export async function killServer(mount) {
  const killed = mount.pid;
  process.kill(killed, 'SIGKILL');
  await waitFor('the next server', () => {
    try {
      mount.pid = serverOf(mount) ?? killed;
    } catch {
      // A process has ended meanwhile.
    }
    return mount.pid !== killed || !isRunning(mount.supervisorPid);
  });
}

/** Kills the server, and waits until the next one answers. */
export async function restartServer(mount) {
  await killServer(mount);
  await waitFor('an answer', async () => (await mount.get('pid').catch(() => '')) === String(mount.pid));
}

/** Runs, through a shell, the command with this option that a refusal has printed. */
export function runPrinted(box, { stderr }, option) {
  const command = [...stderr.matchAll(/run: (sdbc .*?)(?= ;|$)/gm)].find(([, words]) => words.includes(option))?.[1];
  expect(command, `a command with ${option} in: ${stderr}`).toBeDefined();
  mkdirSync(box.path('bin'));
  symlinkSync(box.command.at(-1), box.path('bin/sdbc'));
  return box.sh(`PATH="$PWD/bin:$PATH"; ${command} 2>&1`);
}

/** Whole numbers below a limit, which depend on the seed (0 to 255) alone. */
export function dice(seed) {
  const bytes = noise(64 * KIB, seed);
  let rolls = 0;
  return (limit) => bytes.readUInt32LE(4 * rolls++) % limit;
}
