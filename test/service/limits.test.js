import { expect, test } from 'vitest';
import { mapMemory, unmapMemory } from '../../src/os/memory.js';
import { BLOCK_BYTES } from '../../src/sd/blocks.js';
import { PageMemory } from '../../src/sd/page-memory.js';
import { expectBytes, expectErrno, GIB, KIB, MIB, noise, readAt, writeAt } from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const PIB = 2 ** 50;

test('1024 disks keep their data over a restart, and one more is refused', async () => {
  const box = sandbox();
  await box.tmpfs('images', '64M');
  const images = Array.from({ length: 1025 }, (_, index) => box.image(`images/${index}`, 4 * KIB));
  expectRefusal(await box.sdbc('mount', ...images, 'mnt'), 1, /at most 1024 disks/);
  const extra = images.pop();
  const mount = await box.mount('--cache-size', '16M', ...images, 'mnt');
  await expectErrno(mount.set('open', extra), 'EMFILE');
  await box.sh('for disk in mnt/*; do echo "$disk" 1<>"$disk"; done');
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('a new server', async () => Number(await mount.get('pid').catch(() => mount.pid)) !== mount.pid);
  await box.sh('cat mnt/* > served; promtool check metrics < mnt/.sdctl/metrics');
  await box.unmount();
  await box.sh('rm "$1"; cat images/* | cmp - served; test "$(grep -ac mnt/ served)" = 1024', extra);
});

test('an image of 1 PiB works to its last byte, and a longer one is refused', async () => {
  const box = sandbox();
  await box.tmpfs('images', '16M');
  const image = box.image('images/disk.img', PIB);
  const mount = await box.mount('--cache-size', '1M', image, 'mnt');
  const data = noise(2 * MIB + 1);
  await writeAt(mount.disk(), PIB - data.length, data);
  expectBytes(await readAt(mount.disk(), PIB - data.length, 4 * MIB), data);
  expect((await box.run(['truncate', '-s', '+1', mount.disk()])).stderr).toMatch(/too large/);
  await box.unmount();
  expectBytes(await readAt(image, PIB - data.length, 4 * MIB), data);
  expectRefusal(await box.sdbc('mount', box.image('images/longer', PIB + 1), 'mnt'), 1, /1 PiB/);
});

test('in 16 GiB of pages, those at each boundary between views are the memory at their address', () => {
  const address = mapMemory(16 * GIB);
  const memory = PageMemory.at(address, (16 * GIB) / BLOCK_BYTES);
  const pages = [1, 2, 4, 8, 15].flatMap((gib) => [-1, 0].map((step) => (gib * GIB) / BLOCK_BYTES + step));
  for (const [seed, page] of pages.entries()) memory.page(page).set(noise(BLOCK_BYTES, seed));
  const found = pages.map((page) => Buffer.from(PageMemory.at(memory.addressOf(page), 1).page(0)));
  unmapMemory(address, 16 * GIB);
  found.forEach((bytes, seed) => expectBytes(bytes, noise(BLOCK_BYTES, seed)));
  expect([GIB, 4 * GIB, 4 * GIB + BLOCK_BYTES].map((at) => memory.continuesAt(at))).toEqual([false, false, true]);
});
