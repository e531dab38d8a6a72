import { describe, expect, test } from 'vitest';
import { expectContent, expectErrno, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const DEEP = ['fio', '--name=deep', '--filename=mnt/sick', '--ioengine=libaio', '--iodepth=256', '--direct=1'];
const READ_64K = ['dd', 'if=mnt/disk', 'of=/dev/null', 'bs=64k', 'count=1', 'iflag=direct'];

async function withFaults(transport, ...options) {
  const box = sandbox(transport);
  const image = box.image('disk', noise(MIB));
  const mount = await box.mount('--faults', ...options, 'disk', 'mnt');
  return { box, image, mount, disk: mount.disk('disk') };
}

/** Hangs a disk, starts a command, and waits until that has reached the disk, which uses up the QUEUE FULL. */
async function startHanging(box, mount, name, command) {
  const faults = `dev/${name}/faults`;
  await mount.set(faults, 'hang\nqfull 1');
  box.defer(() => mount.set(faults, 'none'));
  const started = box.start(command);
  await waitFor('the command to hang', async () => (await mount.get(faults)) === 'hang');
  return started;
}

describe.each(sampledTransports('fuse-napi'))('faults over $name', (transport) => {
  test('a read fault gives its errno in its range alone, and a bad rule changes nothing', async () => {
    const { box, mount, disk } = await withFaults(transport);
    const readBlock = (block) =>
      box.run(['dd', 'if=mnt/disk', 'of=copy', 'bs=4k', 'count=1', `skip=${block}`, 'iflag=direct']);
    await mount.set('dev/disk/faults', 'read EIO 800 8');
    await expectErrno(mount.set('dev/disk/faults', 'none\nread LOUDLY'), 'EINVAL');
    expect(await mount.get('dev/disk/faults')).toBe('read EIO 800 8');
    expect((await readBlock(100)).stderr).toContain('Input/output error');
    outputOf(await readBlock(99));
    expect(await mount.get('dev/disk/state')).toBe('attached');
    await mount.set('dev/disk/faults', 'none');
    await expectContent(disk, noise(MIB));
  });

  test('qfull-retries decides whether QUEUE FULL reaches the caller', async () => {
    const { image, mount, disk } = await withFaults(transport, '--module', 'direct');
    await mount.set('dev/disk/caps/qfull-retry-interval', '1');
    await mount.set('dev/disk/caps/qfull-retries', '50');
    await mount.set('dev/disk/faults', 'qfull 50');
    await writeAt(disk, 0, noise(4096, 1));
    // Commands of the mount's own, as for st_blocks, may use up some of the faults.
    await mount.set('dev/disk/caps/qfull-retries', '3');
    await mount.set('dev/disk/faults', 'qfull 50');
    await expectErrno(writeAt(disk, 0, noise(4096, 2)), 'EBUSY');
    await mount.set('dev/disk/faults', 'none');
    await expectContent(image, patched(noise(MIB), noise(4096, 1), 0));
  });

  test('sector-size widens a write, auto-rqsense 0 keeps its errno, and lun-reset 0 forbids that reset', async () => {
    const { mount, disk } = await withFaults(transport, '--module', 'direct');
    await mount.set('dev/disk/faults', 'write ENOSPC 7 1');
    await writeAt(disk, 0, noise(512));
    await mount.set('dev/disk/caps/sector-size', '4096');
    await mount.set('dev/disk/caps/auto-rqsense', '0');
    await expectErrno(writeAt(disk, 0, noise(512)), 'ENOSPC');

    await mount.set('dev/disk/caps/lun-reset', '0');
    await expectErrno(mount.set('dev/disk/reset', 'lun'), 'EPERM');
    await mount.set('dev/disk/reset', 'target');
  });

  test.each([
    [1, 1, 16],
    [0, 1, 3],
    [0, 0, 1],
  ])('with tagged-qing %i and untagged-qing %i, %i of 16 commands start at once', async (tagged, untagged, depth) => {
    const { box, mount } = await withFaults(transport, '--module', 'direct', '--dma-max', '4k');
    await mount.set('dev/disk/caps/tagged-qing', String(tagged));
    await mount.set('dev/disk/caps/untagged-qing', String(untagged));
    await mount.set('dev/disk/caps/qfull-retry-interval', '0');
    const reader = await startHanging(box, mount, 'disk', READ_64K);
    // The commands that were hung go on, and each of the others uses up one QUEUE FULL.
    await mount.set('dev/disk/caps/qfull-retries', '0');
    await mount.set('dev/disk/faults', 'none\nqfull 100');
    await reader.done;
    expect(await mount.get('dev/disk/faults')).toBe(`qfull ${100 - (16 - depth)}`);
  });

  test.each([
    ['an fsync', ['dd', 'if=/dev/zero', 'of=mnt/sick', 'bs=64k', 'count=1', 'conv=notrunc,fsync']],
    ['a writer that fills the cache', ['dd', 'if=/dev/zero', 'of=mnt/sick', 'bs=1M', 'count=16', 'conv=notrunc']],
    ['256 queued reads', [...DEEP, '--rw=randread', '--bs=16k']],
    ['256 queued writes', [...DEEP, '--rw=randwrite', '--bs=16k']],
  ])('a disk that hangs under %s stalls no other disk and no control file', async (_, load) => {
    const box = sandbox(transport);
    box.image('sick', 16 * MIB);
    const image = box.image('sound', 4 * MIB);
    box.image('data', noise(4 * MIB));
    const mount = await box.mount('--faults', '--cache-size', '2M', 'sick', 'sound', 'mnt');
    const hung = await startHanging(box, mount, 'sick', load);

    // Well within the 30 s after which the hung commands fail, and free whatever waited behind them.
    const script = `dd if=data of=mnt/sound bs=1M conv=notrunc,fsync
      cmp data mnt/sound
      fio --name=sound --filename=mnt/sound --ioengine=libaio --iodepth=8 --direct=1 --rw=randread --bs=64k
      cd mnt/.sdctl; cat devices stats dev/sick/pinned dev/sick/caps/dma-max; echo nocache > dev/sick/hints
      echo sound > detach`;
    outputOf(await box.run(['sh', '-ec', script], { timeoutMs: 20_000 }));
    await expectContent(image, noise(4 * MIB));
    expect(hung.child.exitCode).toBe(null);

    await mount.set('dev/sick/faults', 'none');
    outputOf(await hung.done);
    await fsync(mount.disk('sick'));
  });
});
