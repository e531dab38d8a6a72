import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise } from '../support/bytes.js';
import { isolate, NOBODY } from '../support/namespace.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

describe.each(sampledTransports('fuse-native'))('an ordinary user over $name', (transport) => {
  async function userSandbox() {
    const box = sandbox(transport);
    const namespace = await isolate(box);
    await box.sh('[ ! -e /etc/fuse.conf ] || mount --bind /dev/null /etc/fuse.conf');
    namespace.dropRoot();
    box.image('data', noise(MIB));
    await box.sh('truncate -s 1M disk.img');
    return { box, namespace };
  }

  test.each([
    ['sdbc unmount', (box, mountpoint) => box.unmount(mountpoint)],
    ['fusermount3 -u', (box, mountpoint) => box.sh('fusermount3 -u "$1"', mountpoint)],
  ])('mounts through fusermount3, writes, and stops with %s', async (_, stop) => {
    const { box, namespace } = await userSandbox();
    const mountpoint = 'my, "mount" $é';
    outputOf(await box.run(box.mountCommand('disk.img', mountpoint)));
    expect(await box.sh('findmnt -no OPTIONS "$1"', mountpoint)).toContain(`user_id=${NOBODY}`);
    await box.sh('echo nocache > "$1/.sdctl/hints"; cp data "$1/disk.img"; cmp data "$1/disk.img"', mountpoint);
    await stop(box, mountpoint);
    await expect.poll(namespace.leftovers).toEqual([]);
    await expectContent(box.path('disk.img'), noise(MIB));
  });

  test('mounts with --read-only an image that the user may only read', async () => {
    const { box } = await userSandbox();
    outputOf(await box.run(box.mountCommand('--read-only', 'data', 'mnt')));
    await box.sh('cmp data mnt/data');
    await box.unmount();
  });

  test('is told what --allow-other needs', async () => {
    const { box, namespace } = await userSandbox();
    expectRefusal(await box.run(box.mountCommand('--allow-other', 'disk.img', 'mnt')), 1, /user_allow_other/);
    await expect.poll(namespace.leftovers).toEqual([]);
  });
});
