import { constants, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import {
  expectBytes,
  expectContent,
  expectErrno,
  fsync,
  MIB,
  noise,
  patched,
  readAt,
  writeAt,
} from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const ORIGINAL = noise(MIB);
const DATA = noise(6144, 1);
const WRITTEN = patched(ORIGINAL, DATA, 2560);

/** Gives the function that takes the events since its last call. */
async function listen(box, mount) {
  const file = await open(mount.control('events'), constants.O_RDONLY | constants.O_NONBLOCK);
  box.defer(() => file.close());
  return async () => {
    const { buffer, bytesRead } = await file.read();
    return buffer
      .toString('utf8', 0, bytesRead)
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));
  };
}

/** A mount whose disk has refused DATA at FBA 5. */
async function withPinnedData(transport, rule = 'write EIO') {
  const box = sandbox(transport);
  const image = box.image('disk', ORIGINAL);
  const mount = await box.mount('--faults', 'disk', 'mnt');
  const events = await listen(box, mount);
  const disk = mount.disk('disk');
  await mount.set('dev/disk/faults', rule);
  await writeAt(disk, 2560, DATA);
  await expectErrno(fsync(disk), rule.split(' ')[1]);
  return { box, image, mount, disk, events };
}

describe.each(sampledTransports())('pinned data over $name', (transport) => {
  test.each([
    ['write', 'EIO'],
    ['sync', 'ENOSPC'],
  ])('after a %s fails with %s it is shown, readable, and retried until the disk takes it', async (kind, errno) => {
    const { image, mount, disk, events } = await withPinnedData(transport, `${kind} ${errno}`);
    expect(await mount.get('dev/disk/pinned')).toBe('5 12');
    expect(await mount.get('dev/disk/state')).toBe('failed');
    expect(await mount.stats('disk')).toMatchObject({ dirtyBytes: DATA.length, pinnedBytes: DATA.length });
    expect(await events()).toMatchObject([
      { version: 1, event: 'failed', disk: 'disk', cd: 0, errno },
      { version: 1, event: 'pinned', disk: 'disk', cd: 0, fba: 5, length: 12 },
    ]);
    await expectContent(disk, WRITTEN);
    await expectErrno(writeAt(disk, 65536, noise(4096)), errno);
    await expectErrno(fsync(disk), errno);
    await expectErrno(mount.set('flush', '1'), errno);

    await mount.set('dev/disk/faults', 'none');
    await waitFor('a retry', async () => (await mount.get('dev/disk/state')) === 'attached');
    await expectContent(image, WRITTEN);
    expect(await mount.get('dev/disk/pinned')).toBe('');
    expect(await events()).toMatchObject([{ event: 'unpinned', fba: 5, length: 12 }, { event: 'recovered' }]);
    await fsync(disk);
  });

  test('notify repeats the event, and retry says whether the disk took the data', async () => {
    const { image, mount, events } = await withPinnedData(transport);
    await events();
    await mount.set('dev/disk/pinned', 'notify');
    expect(await events()).toMatchObject([{ event: 'pinned', fba: 5, length: 12 }]);
    await expectErrno(mount.set('dev/disk/pinned', 'retry'), 'EIO');
    await mount.set('dev/disk/faults', 'none');
    await mount.set('dev/disk/pinned', 'RETRY\n');
    await expectContent(image, WRITTEN);
  });

  test("discard shows the image's data again, also to a reader that had the pinned data", async () => {
    const { box, image, mount, disk, events } = await withPinnedData(transport);
    const reader = await open(disk);
    box.defer(() => reader.close());
    const seen = async () => (await reader.read(Buffer.alloc(16384), 0, 16384, 0)).buffer;
    expectBytes(await seen(), WRITTEN.subarray(0, 16384));
    await events();
    for (const text of ['discard 4 2', 'discard 5', 'discard 5 0', 'discard 5 99999', 'retry now', 'forget']) {
      await expectErrno(mount.set('dev/disk/pinned', text), 'EINVAL');
    }

    await mount.set('dev/disk/pinned', 'discard 7 3');
    expect(await mount.get('dev/disk/pinned')).toBe('5 2\n10 7');
    expectBytes(await seen(), patched(WRITTEN, ORIGINAL.subarray(3584, 5120), 3584).subarray(0, 16384));
    await mount.set('dev/disk/pinned', 'discard all');
    expectBytes(await seen(), ORIGINAL.subarray(0, 16384));
    expect(await events()).toMatchObject([
      { event: 'discarded', fba: 7, length: 3 },
      { event: 'discarded', fba: 5, length: 2 },
      { event: 'discarded', fba: 10, length: 7 },
      { event: 'recovered' },
    ]);
    await mount.set('dev/disk/faults', 'none');
    await fsync(disk);
    await expectContent(image, ORIGINAL);
  });

  test('it keeps its disk attached and its module loaded, and last-error says where it is', async () => {
    const { mount } = await withPinnedData(transport);
    await expectErrno(mount.set('module', 'direct'), 'EIO');
    for (const file of ['detach', 'close']) await expectErrno(mount.set(file, 'disk'), 'EIO');
    expect(await mount.get('last-error')).toContain('FBA 5 length 12');
    expect([await mount.get('module'), await mount.get('dev/disk/pinned')]).toEqual(['cache', '5 12']);
    await mount.set('dev/disk/faults', 'none');
  });

  test('a full filesystem pins scattered writes, and they arrive whole by themselves once it has room', async () => {
    const box = sandbox(transport);
    await box.tmpfs('small', '8m');
    const filler = box.image('small/filler', noise(7 * MIB));
    const image = box.image('small/disk', 6 * MIB);
    const mount = await box.mount('--faults', 'small/disk', 'mnt');
    const disk = mount.disk('disk');
    const expected = Buffer.alloc(6 * MIB);
    // The flusher must not meet the full filesystem before the last write is in.
    await mount.set('dev/disk/faults', 'hang');
    for (let index = 0; index < 6; index++) {
      expected.set(noise(700_416, index), index * MIB + 1536);
      await writeAt(disk, index * MIB + 1536, noise(700_416, index));
    }
    await mount.set('dev/disk/faults', 'none');

    await expectErrno(fsync(disk), 'ENOSPC');
    expect((await mount.stats()).pinnedBytes).toBeGreaterThan(3 * MIB);
    expectBytes(await readAt(disk, 0, 6 * MIB), expected);
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1);

    rmSync(filler);
    await waitFor('a retry', async () => (await mount.get('dev/disk/state')) === 'attached');
    await fsync(disk);
    await expectContent(image, expected);
    await box.unmount();
  });
});
