// The cache remembers a format's holes. Here a write into one lies in each of the places that the image does not know of.
import { expect, test } from 'vitest';
import { expectContent, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

const SIZE_BYTES = 32 * MIB;

test.each([
  ['an image', 'disk.qcow2', []],
  ['a write log', 'disk.qcow2', ['--cache-dir', 'cache', '--write-log']],
  ['an overlay', 'disk.img', ['--overlay', 'top.qcow2']],
])('a stream passes over the holes of %s, and never over a write', async (_, image, options) => {
  const box = sandbox();
  await box.sh('truncate -s "$1" disk.img; qemu-img convert -O qcow2 disk.img disk.qcow2', String(SIZE_BYTES));
  const mount = await box.mount('--faults', ...options, `disk.img=${image}`, 'mnt');
  let content = Buffer.alloc(SIZE_BYTES);
  async function write(atBytes) {
    const patch = noise(5000, atBytes);
    await writeAt(mount.disk(), atBytes, patch);
    content = patched(content, patch, atBytes);
  }
  async function stream() {
    await box.sh('timeout 20 dd if="$1" of=copy iflag=direct bs=128k', mount.disk());
    await expectContent(box.path('copy'), content);
  }

  await stream();
  expect((await mount.stats()).diskReadBytes).toBeLessThan(SIZE_BYTES / 2);
  await write(9 * MIB + 100);
  await stream();
  await fsync(mount.disk());
  await stream();

  // The next server finds one write in the safe store alone, and perhaps one in the log alone.
  await write(15 * MIB - 100);
  await fsync(mount.disk());
  await mount.set('dev/disk.img/faults', 'write EIO');
  await write(21 * MIB);
  process.kill(mount.pid, 'SIGKILL');
  await stream();
  await box.adopt();
  await mount.set('dev/disk.img/faults', 'none');
  await fsync(mount.disk());
  await stream();
});
