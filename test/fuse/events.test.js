// Waiting for events without blocking in read(2), and syncing the mountpoint.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { writeAt } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';
import { MIB } from './harness.js';
import { python } from './python.js';

const AGAIN = 'Resource temporarily unavailable';
const WATCH = 'watch = select.epoll(); watch.register(fd, select.EPOLLIN | select.EPOLLET); watch.poll(0)';

async function mounted(transport) {
  const box = sandbox(transport);
  const image = box.image('disk.img', MIB);
  const mount = await box.mount('disk.img', 'mnt');
  return { box, image, mount, user: python(mount.control('events')) };
}

describe.each(transports)('$name', (transport) => {
  test('events follows O_NONBLOCK however it was set, and poll; sync on the mountpoint drains', async () => {
    const { box, image, mount, user } = await mounted(transport);
    expect(await user('fd = os.open(disk, O_RDONLY); os.set_blocking(fd, False); os.read(fd, 999)')).toBe(AGAIN);
    await user('blocking = os.open(disk, O_NONBLOCK); os.set_blocking(blocking, True)');
    const reading = user('os.read(blocking, 999)');
    await mount.set('detach', 'disk.img');
    expect(await reading).toContain('"detached"');
    expect(await user('os.read(fd, 999)')).toContain('"detached"');

    // The older binding has no poll.
    if (transport.name !== 'fuse-native') expect(await user(WATCH)).toEqual([]);
    for (const verb of ['attach', 'detach', 'attach']) {
      const waking = transport.name !== 'fuse-native' && user('len(watch.poll(30))');
      await mount.set(verb, 'disk.img');
      if (waking) expect(await waking).toBe(1);
      expect(await user('os.read(fd, 999)')).toContain(`"${verb}ed"`);
    }
    const ready = `file = os.open("${mount.disk()}", O_RDWR); list(map(len, select.select([file], [file], [], 0)))`;
    expect(await user(ready)).toEqual([1, 1, 0]);

    await writeAt(mount.disk(), 0, Buffer.from('new'));
    await box.sh('sync mnt');
    expect(readFileSync(image, 'latin1').slice(0, 3)).toBe('new');
  });
});

test('a poll and O_NONBLOCK outlast a restart', async () => {
  const { mount, user } = await mounted();
  await user(`quiet = os.open(disk, O_NONBLOCK); fd = os.open(disk, O_NONBLOCK); ${WATCH}`);
  let woken = false;
  const waking = user('len(watch.poll(60))').finally(() => (woken = true));
  process.kill(mount.pid, 'SIGKILL');
  // The next server keeps events for it only from its next poll on.
  while (!woken) for (const verb of ['detach', 'attach']) await mount.set(verb, 'disk.img');
  expect(await waking).toBe(1);
  expect(await user('os.read(fd, 9999)')).toContain('"attached"');
  expect(await user('os.read(quiet, 999)')).toBe(AGAIN);
});
