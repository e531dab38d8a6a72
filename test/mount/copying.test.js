// What backup and copying tools rely on.
import { statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { nbdkit, uriOf } from '../nbd/servers.js';
import { expectContent, fsync, KIB, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const SIZE = 32 * MIB;
const DATA = noise(256 * KIB);
const allocated = async (path) => (await stat(path)).blocks * 512;

const kinds = {
  file: () => 'disk.img',
  async qcow2(box) {
    await box.sh('qemu-img convert -O qcow2 disk.img disk.qcow2');
    return 'disk.img=disk.qcow2';
  },
  async NBD(box) {
    await nbdkit(box, 'file', 'disk.img');
    return `disk.img=${uriOf(box)}`;
  },
};

test.each(Object.keys(kinds))(
  'tar -S and cp keep a sparse %s sparse, with what is still in the cache',
  async (kind) => {
    const box = sandbox();
    await writeAt(box.image('disk.img', SIZE), MIB, DATA);
    const mount = await box.mount(await kinds[kind](box), 'mnt');
    await waitFor('st_blocks to show the data', async () => (await allocated(mount.disk())) === DATA.length);
    await writeAt(mount.disk(), 20 * MIB, DATA);
    expect(await allocated(mount.disk())).toBe(2 * DATA.length);

    await box.sh('tar -Scf all.tar -C mnt disk.img; mkdir out; tar -xf all.tar -C out; cp mnt/disk.img copy');
    const expected = patched(patched(Buffer.alloc(SIZE), DATA, MIB), DATA, 20 * MIB);
    for (const name of ['out/disk.img', 'copy']) await expectContent(box.path(name), expected);
    for (const name of ['all.tar', 'copy']) expect(statSync(box.path(name)).blocks * 512).toBeLessThan(MIB);
  },
);

test('st_blocks falls with a hole, and is never 0', async () => {
  const box = sandbox();
  box.image('disk.img', noise(4 * MIB));
  const mount = await box.mount('disk.img', 'mnt');
  expect(await allocated(mount.disk())).toBe(4 * MIB);
  await box.sh('fallocate --punch-hole --length 3M mnt/disk.img');
  expect(await allocated(mount.disk())).toBe(MIB);
  await writeAt(mount.disk(), 3 * MIB, DATA);
  await fsync(mount.disk());
  await waitFor('a rewrite to count once', async () => (await allocated(mount.disk())) === MIB);
  await box.sh('fallocate --punch-hole --length 4M mnt/disk.img');
  expect(await allocated(mount.disk())).toBe(4 * KIB);
});

describe.each(sampledTransports('fuse-napi'))('over $name', (transport) => {
  test('cp -a and grep -r of a mount end', async () => {
    const box = sandbox(transport);
    box.image('disk.img', DATA);
    await box.mount('disk.img', 'mnt');
    await box.run(['cp', '-a', 'mnt', 'copy']);
    await expectContent(box.path('copy/disk.img'), DATA);
    expect((await box.run(['grep', '-rlx', 'attached', 'mnt'])).stdout).toBe('mnt/.sdctl/dev/disk.img/state\n');
  });

  if (!transport.sparseCalls) return;
  test.each(['detach', 'close'])('after a %s, SEEK_DATA and SEEK_HOLE give EIO, not the end', async (command) => {
    const box = sandbox(transport);
    box.image('disk.img', DATA);
    await box.mount('disk.img', 'mnt');
    const script = `
import errno, os, sys
fd = os.open("mnt/disk.img", os.O_RDONLY)
with open("mnt/.sdctl/" + sys.argv[1], "w") as control: control.write("disk.img")
for whence in os.SEEK_DATA, os.SEEK_HOLE:
    try: os.lseek(fd, 0, whence)
    except OSError as error: print(errno.errorcode[error.errno])`;
    expect(await box.sh('python3 -c "$1" "$2"', script, command)).toBe('EIO\nEIO\n');
  });
});
