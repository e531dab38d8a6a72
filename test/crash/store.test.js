import { readFileSync, rmSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise, writeAt } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { asUser, sandbox } from '../support/sandbox.js';
import { crashBox, expectSettled, mountFaulty, NEW, PATCH, PATCH_AT, restartServer, storesOf } from './rig.js';

test('only its owner can read the store, whatever the umask', async () => {
  const box = sandbox();
  box.image('disk.img', MIB);
  await box.sh('umask 0; "$@"', ...box.mountCommand('--cache-size', '1M', 'disk.img', 'mnt'));
  const { safeStore } = await box.adopt();
  expect(safeStore).toMatch(/^\/dev\/shm\/[^/]+$/);
  expect(statSync(safeStore).mode & 0o777).toBe(0o600);
  expect((await box.run([...asUser(65534), 'cat', safeStore])).stderr).toMatch(/Permission denied/);
});

describe('with a small /dev/shm', () => {
  const DATA = noise(24 * MIB);

  async function withSmallShm(shmSize, stateSize) {
    const box = sandbox();
    const namespaces = await isolate(box);
    box.image('disk.img', DATA.length);
    box.image('data', DATA);
    await box.sh('mount -o "remount,size=$1" /dev/shm', shmSize);
    await box.sh('mkdir private/state; mount -t tmpfs -o "size=$1" tmpfs private/state', stateSize);
    const mounting = await box.sdbc('mount', '--cache-size', '32M', '--state-dir', 'private/state', 'disk.img', 'mnt');
    return { box, namespaces, mounting };
  }

  test.each([
    ['the store goes to a state directory with room', '64m', /the safe store is in .*state/, /private\/state/],
    ['the cache shrinks if that has no room either', '1m', /the cache is only \d+ bytes/, /^\/dev\/shm/],
  ])('%s, and a clean unmount leaves nothing', async (_, stateSize, warning, place) => {
    const { box, namespaces, mounting } = await withSmallShm('16m', stateSize);
    expect(outputOf(mounting) + mounting.stderr).toMatch(warning);
    expect(await box.sh('cat private/state/*.log')).toMatch(warning);
    const before = JSON.parse(await box.sh('cat mnt/.sdctl/status'));
    expect(before.safeStore).toMatch(place);

    // The store's space is reserved, so it needs none of what is taken here.
    await box.sh('cat /dev/zero > /dev/shm/filler || true; cp data mnt/disk.img; rm /dev/shm/filler');
    expect(Number(await box.sh('cat mnt/.sdctl/pid'))).toBe(before.pid);
    await box.unmount();
    await expectContent(box.path('disk.img'), DATA);
    expect(await namespaces.leftovers()).toEqual([]);
    expect(await box.sh('ls private/state')).toMatch(/^[^\n]+\.log\n$/);
  });

  test('with room nowhere the mount is refused, and leaves nothing', async () => {
    const { namespaces, mounting } = await withSmallShm('128k', '128k');
    expectRefusal(mounting, 1, /safe store/, /no room/, '--state-dir');
    expect(await namespaces.leftovers()).toEqual([]);
  });
});

test('once its store is removed a mount writes through, also after a restart or a change of hints', async () => {
  const box = crashBox();
  const mount = await mountFaulty(box, '--log-file', 'log', 'disk.img', 'mnt');
  rmSync(mount.safeStore);
  await waitFor('the warning', () => readFileSync(box.path('log'), 'utf8').includes('has been removed'));
  await restartServer(mount);
  await mount.set('hints', 'none');
  await writeAt(mount.disk(), PATCH_AT, PATCH);
  await mount.kill();
  await expectContent(box.path('disk.img'), NEW);
  await box.unmount();
  await expectSettled(box);
});

test('a large store is reserved in the background, over a restart, and data in that part is recovered', async () => {
  const box = crashBox();
  const chunks = 280;
  box.image('disk.img', chunks * MIB);
  const mount = await box.mount('--cache-size', '640M', '--faults', 'disk.img', 'mnt');
  await restartServer(mount);
  await waitFor('the reservation', () => statSync(mount.safeStore).blocks * 512 >= 640 * MIB);
  await mount.set('dev/disk.img/faults', 'hang');
  box.image('chunk', NEW);
  const stream = `for i in $(seq ${chunks}); do cat chunk; done`;
  await box.sh(`${stream} | dd of=mnt/disk.img bs=1M iflag=fullblock conv=notrunc status=none`);
  await mount.kill();
  expect(outputOf(await box.sdbc('unmount', 'mnt'))).toContain(`recovered ${chunks * MIB} bytes`);
  await box.sh(`${stream} | cmp - disk.img`);
  expect(storesOf(box)).toEqual([]);
});
