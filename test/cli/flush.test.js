import { expect, test } from 'vitest';
import { expectContent, MIB, noise, writeAt } from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const DATA = noise(MIB);

async function mounted() {
  const box = sandbox();
  for (const name of ['a', 'b']) box.image(name, MIB);
  return { box, mount: await box.mount('--faults', 'a', 'b', 'mnt') };
}

test('flush returns with every disk on its image, and reports its progress', async () => {
  const { box, mount } = await mounted();
  for (const name of ['a', 'b']) {
    await mount.set(`dev/${name}/faults`, 'delay 400');
    await writeAt(mount.disk(name), 0, DATA);
  }
  expect(await box.sdbc('flush', 'mnt')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect((await mount.stats()).dirtyBytes).toBe(0);
  for (const name of ['a', 'b']) await expectContent(box.path(name), DATA);

  const { flushDisks } = await import('../../dist/daemon/flush.js');
  const seen = [];
  await writeAt(mount.disk('a'), 0, DATA);
  await flushDisks(mount.path, ['a'], { onProgress: (progress) => seen.push(progress) });
  expect(seen.at(-1).doneBytes).toBe(seen.at(-1).totalBytes);
});

test('a failed disk is named, and keeps no other from being flushed', async () => {
  const { box, mount } = await mounted();
  await mount.set('dev/a/faults', 'write EIO');
  for (const name of ['a', 'b']) await writeAt(mount.disk(name), 0, DATA);
  expectRefusal(await box.sdbc('flush', 'mnt', 'a', 'b'), 1, /"a" has \d+ bytes pinned/);
  await expectContent(box.path('b'), DATA);
  expectRefusal(await box.sdbc('flush', 'mnt'), 1, /"a" has \d+ bytes pinned/);
  expect((await box.sdbc('flush', 'mnt', 'b', 'b')).status).toBe(0);
  expectRefusal(await box.sdbc('flush', 'mnt', 'b', '../..'), 1, /no disk named "\.\.\/\.\."; choose from "a", "b"/);
  await mount.set('dev/a/faults', 'none');
});

test('flush needs a mount', async () => {
  const box = sandbox();
  expectRefusal(await box.sdbc('flush'), 2, /MOUNTPOINT is missing/);
  expectRefusal(await box.sdbc('flush', '.'), 1, /not an sdbc mount/);
});

test.each([false, true])(
  'data that a restart had to save fails a flush, but lets unmount go on (closed: %s)',
  async (close) => {
    const { box, mount } = await mounted();
    await mount.set('dev/a/faults', 'write EIO');
    await writeAt(mount.disk('a'), 0, DATA);
    await box.sh('truncate -s 4096 a');
    process.kill(mount.pid, 'SIGKILL');
    await waitFor('the disk to be given up', async () => (await mount.get('dev/a/state')) === 'detached');
    if (close) await mount.set('close', 'a');
    expectRefusal(await box.sdbc('flush', 'mnt'), 1, /saved in/);
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /unmounted, but .*saved in/);
    expect(box.isMounted()).toBe(false);
  },
);
