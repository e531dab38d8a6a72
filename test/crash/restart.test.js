import { renameSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { expectContent, expectErrno, MIB, patched, withFile, writeAt } from '../support/bytes.js';
import { expectRefusal, isRunning, outputOf, waitFor } from '../support/run.js';
import { transports } from '../support/transports.js';
import {
  crashBox,
  expectSettled,
  killServer,
  mountFaulty,
  NEW,
  OLD,
  PATCH,
  PATCH_AT,
  PATCH_RANGE,
  restartServer,
  SMALL_CACHE,
  writePinned,
  writeUnflushed,
} from './rig.js';

async function expectLocked(box) {
  expectRefusal(await box.sdbc('recover', 'disk.img'), 1, /in use|locked/);
  expect((await box.run(['qemu-io', '-f', 'raw', '-c', 'write 0 512', 'disk.img'])).stderr).toMatch(/lock/);
}

async function mendAndUnmount(box, mount) {
  await mount.set('dev/disk.img/faults', 'none');
  await box.unmount();
  await expectSettled(box);
}

describe('what carries over a restart', () => {
  test('open handles, and where a truncating one believes the file to end', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    const expected = patched(patched(Buffer.alloc(MIB), PATCH.subarray(0, 1000), 0), PATCH, PATCH_AT);
    await withFile(mount.disk(), 'r', (reader) =>
      withFile(mount.disk(), 'w', async (writer) => {
        await writer.write(PATCH, 0, 1000, 0);
        await restartServer(mount);
        await writer.write(PATCH, 0, PATCH.length, PATCH_AT);
        await restartServer(mount);
        await writer.truncate(MIB);
        expect((await reader.readFile()).equals(expected)).toBe(true);
      }),
    );
    await box.unmount();
    await expectSettled(box, expected);
  });

  test('disks opened, closed and detached at run time, hints, capabilities, fault rules and the module', async () => {
    const box = crashBox();
    const [late] = ['late.img', 'closed.img', 'idle.img'].map((name) => box.image(name, OLD));
    const mount = await mountFaulty(box, 'closed.img', 'disk.img', 'idle.img', 'mnt');
    await mount.set('open', `late=${late}`);
    await mount.set('close', 'closed.img');
    await mount.set('detach', 'idle.img');
    const settings = {
      hints: 'nocache',
      module: 'direct',
      'dev/disk.img/hints': 'wrthru',
      'dev/late/caps/tagged-qing': '0',
      'dev/late/faults': 'read EIO 8 8',
    };
    for (const [name, value] of Object.entries(settings)) await mount.set(name, value);

    await restartServer(mount);
    await restartServer(mount);
    for (const [name, value] of Object.entries(settings)) expect(await mount.get(name), name).toBe(value);
    expect(JSON.parse(await mount.get('status')).disks).toMatchObject([
      { name: 'disk.img', cd: 1, state: 'attached' },
      { name: 'idle.img', cd: 2, state: 'detached' },
      { name: 'late', cd: 3, state: 'attached' },
    ]);
    await writeAt(mount.disk('late'), PATCH_AT, PATCH);
    await box.unmount();
    await expectContent(late, NEW);
  });

  test('pinned data', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    await writePinned(mount);
    await restartServer(mount);
    await waitFor('the disk to fail again', async () => (await mount.get('dev/disk.img/state')) === 'failed');
    expect(await mount.get('dev/disk.img/pinned')).toBe(PATCH_RANGE.replace(/[A-Za-z]+ /g, ''));
    await mendAndUnmount(box, mount);
  });

  test('the data of a hung disk, which does not hold up the others', async () => {
    const box = crashBox();
    box.image('sound.img', NEW);
    const mount = await mountFaulty(box, 'disk.img', 'sound.img', 'mnt');
    await writeUnflushed(mount);
    await restartServer(mount);
    await expectContent(mount.disk('sound.img'), NEW);
    expect((await mount.stats('disk.img')).dirtyBytes).toBe(PATCH.length);
    await mendAndUnmount(box, mount);
  });

  test('a hung block device and its data', async () => {
    const box = crashBox();
    const { device } = await box.loopDevice('disk.img');
    const mount = await mountFaulty(box, `disk.img=${device}`, 'mnt');
    await writeUnflushed(mount);
    await killServer(mount);
    // The mount must not wait for the disk, whose commands take 30 s to time out.
    const state = await box.run(['cat', mount.control('dev/disk.img/state')], { timeoutMs: 20_000 });
    expect(outputOf(state)).toBe('attached\n');
    await mendAndUnmount(box, mount);
  });

  test("the image's lock, also between two servers and once the supervisor has gone", async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    process.kill(mount.supervisorPid, 'SIGSTOP');
    box.defer(() => isRunning(mount.supervisorPid) && process.kill(mount.supervisorPid, 'SIGCONT'));
    process.kill(mount.pid, 'SIGKILL');
    await expectLocked(box);
    process.kill(mount.supervisorPid, 'SIGCONT');
    mount.pid = Number(await mount.get('pid'));
    await expectLocked(box);
    process.kill(mount.supervisorPid, 'SIGKILL');
    await expectLocked(box);
    await box.unmount();
    await expectSettled(box, OLD);
  });
});

describe('an image that was moved while it was mounted', () => {
  test('is not confused at a restart with a new file at its path', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    await withFile(mount.disk(), 'r+', async (file) => {
      renameSync(box.path('disk.img'), box.path('moved.img'));
      box.image('disk.img', OLD);
      await restartServer(mount);
      await file.write(PATCH, 0, PATCH.length, PATCH_AT).catch(() => {});
    });
    await box.sdbc('unmount', 'mnt');
    await expectContent(box.path('disk.img'), OLD);
  });

  test('keeps its data over a restart, and unmount says whether the image has it', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    await writeUnflushed(mount);
    renameSync(box.path('disk.img'), box.path('moved.img'));
    await restartServer(mount);
    await mount.set('dev/disk.img/faults', 'none').catch(() => {});
    const { status } = await box.sdbc('unmount', 'mnt');
    await expectContent(box.path('moved.img'), status === 0 ? NEW : OLD);
    outputOf(await box.sdbc('recover', 'moved.img'));
    await expectContent(box.path('moved.img'), NEW);
  });
});

test('without its supervisor the server carries on, and unmounts cleanly', async () => {
  const box = crashBox();
  const late = box.image('late.img', OLD);
  const mount = await mountFaulty(box);
  await writeUnflushed(mount);
  process.kill(mount.supervisorPid, 'SIGKILL');
  await mount.set('open', late);
  await expectContent(mount.disk('late.img'), OLD);
  await mendAndUnmount(box, mount);
  expect(mount.runningPids).toEqual([]);
});

test.each(transports.filter(({ transport }) => transport === 'fuse-native'))(
  'over $name, a restart fails the waiting calls and old handles, and mounts again with the data',
  async (transport) => {
    const box = crashBox(transport);
    const mount = await mountFaulty(box);
    await writeUnflushed(mount);
    const file = await open(mount.disk(), 'r+');
    await Promise.all([expectErrno(file.sync(), 'ECONNABORTED', 'ENOTCONN'), restartServer(mount)]);
    await expectErrno(file.write(OLD, 0, 512, 0), 'ENOTCONN');
    await file.close().catch(() => {});
    await mount.set('dev/disk.img/faults', 'none');
    await expectContent(mount.disk(), NEW);
    await mendAndUnmount(box, mount);
    expect(box.isMounted()).toBe(false);
  },
);

describe('a mount that cannot go on', () => {
  async function inForeground(box, ...options) {
    const { done } = box.start(
      box.mountCommand(...SMALL_CACHE, ...options, '--foreground', '--faults', '--log-file', 'log', 'disk.img', 'mnt'),
    );
    await waitFor('the mount', () => box.isMounted());
    return { done, mount: await box.adopt() };
  }

  test('a crash loop ends with the data on the image, nobody waiting, and a message', async () => {
    const box = crashBox();
    const { done, mount } = await inForeground(box);
    await writeUnflushed(mount);
    const waiting = readFile(mount.disk()).catch((error) => error.code);
    for (let kills = 0; kills < 40 && isRunning(mount.supervisorPid); kills++) await killServer(mount);
    expectRefusal(await done, 1, /crash loop/, /every acknowledged write is on its image/);
    expect(await waiting).toBeOneOf(['ECONNABORTED', 'ENOTCONN', 'ENOENT']);
    expect(box.isMounted()).toBe(false);
    await expectSettled(box);
  });

  test('with --no-safe-store a kill ends the mount, and says that writes are lost', async () => {
    const box = crashBox();
    const { done, mount } = await inForeground(box, '--no-safe-store');
    await writeUnflushed(mount);
    await killServer(mount);
    expectRefusal(await done, 1, /writes are lost/);
    expect(box.isMounted()).toBe(false);
    await expectSettled(box, OLD);
  });
});
