import { existsSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const HIDE_DEV_FUSE = 'mount -t tmpfs tmpfs /dev; mkdir /dev/shm; mknod -m 666 /dev/null c 1 3';

// Each case mounts a.img, which is good, and then `args`, after root has run `setUp`.
const CASES = [
  { what: 'a missing image', args: ['gone.img'], causes: [/gone\.img/, /not exist|no such/i] },
  { what: 'a directory', setUp: 'mkdir dir', args: ['dir'], causes: [/dir"/, /directory/] },
  { what: 'a named pipe', setUp: 'mkfifo pipe', args: ['pipe'], causes: [/pipe"/, /file/] },
  { what: 'a duplicate name', setUp: 'mkdir b; cp a.img b', args: ['b/a.img'], causes: [/a\.img/, /NAME=/] },
  { what: 'one image under a symbolic link', setUp: 'ln -s a.img b.img', args: ['b.img'], causes: [/b\.img/, /same/] },
  { what: 'one image under a hard link', setUp: 'ln a.img b.img', args: ['b.img'], causes: [/b\.img/, /same/] },
  { what: 'a reserved name', setUp: 'cp a.img b.img', args: ['.sdctl=b.img'], status: 2, causes: [/\.sdctl/] },
  { what: 'a bad size', args: ['--cache-size', 'lots'], status: 2, causes: [/--cache-size "lots"/] },
  { what: 'a mountpoint that is a file', setUp: 'touch file', mountpoint: 'file', causes: [/file"/, /directory/] },
  { what: 'a log file that cannot be made', args: ['--log-file', 'a.img/log'], causes: [/a\.img\/log/] },
  { what: 'no /dev/fuse', setUp: HIDE_DEV_FUSE, causes: [/\/dev\/fuse/, /modprobe|doctor|--device/] },
  { what: 'no permission for /dev/fuse', user: true, setUp: 'chmod 600 private/fuse', causes: [/\/dev\/fuse/] },
  {
    what: 'no permission for an image',
    user: true,
    setUp: 'cp a.img b.img; chmod 600 b.img',
    args: ['b.img'],
    causes: [/b\.img/, /permission/i],
  },
  {
    what: 'no permission for the mountpoint',
    user: true,
    setUp: 'mkdir roots',
    mountpoint: 'roots/mnt',
    causes: [/roots\/mnt/, /permission/i],
  },
];

describe.each(sampledTransports())('bad input over $name', (transport) => {
  test.each(CASES)('$what is refused in one line, leaving nothing behind', async (input) => {
    const { setUp = '', args = [], mountpoint = 'new/mnt', status = 1, user, causes } = input;
    const box = sandbox(transport);
    const image = box.image('a.img', noise(4096));
    const namespace = await isolate(box);
    await box.sh(`chmod 666 a.img; ${setUp}`);
    if (user) namespace.dropRoot();

    expectRefusal(await box.run(box.mountCommand('a.img', ...args, mountpoint)), status, ...causes);
    await expect.poll(namespace.leftovers).toEqual([]);
    expect(existsSync(box.path('new'))).toBe(false);
    await expectContent(image, noise(4096));
  });

  test("a mount's image and mountpoint are refused to a second mount, and the first keeps working", async () => {
    const box = sandbox(transport);
    box.image('disk.img', noise(4096));
    box.image('other.img', 4096);
    const mount = await box.mount('disk.img', 'mnt');
    symlinkSync('mnt', box.path('link'));

    expectRefusal(await box.run(box.mountCommand('disk.img', 'second')), 1, /disk\.img/, /in use|lock/);
    expect(existsSync(box.path('second'))).toBe(false);
    for (const mountpoint of ['mnt', 'link']) {
      expectRefusal(await box.run(box.mountCommand('other.img', mountpoint)), 1, /mnt|link/, /in use|already/);
    }
    await expectContent(mount.disk(), noise(4096));
    expect(existsSync(mount.safeStore)).toBe(true);
  });

  test('an image that qemu is writing is refused', async () => {
    const box = sandbox(transport);
    box.image('disk.img', MIB);
    const qemu = box.start(['qemu-io', '-f', 'raw', 'disk.img']);
    await waitFor("qemu-io's prompt", () => qemu.output.stdout);
    expectRefusal(await box.run(box.mountCommand('disk.img', 'mnt')), 1, /disk\.img/, /in use|lock/);
    expect(existsSync(box.path('mnt'))).toBe(false);
  });
});

test.each(['unmount', 'status'])('%s refuses what is not an sdbc mount, and leaves it alone', async (command) => {
  const box = sandbox();
  await box.tmpfs('other', '1M');
  for (const path of ['other', '.', 'missing']) expectRefusal(await box.sdbc(command, path), 1, /not|no /);
  expect(box.isMounted('other')).toBe(true);
});
