// Partitions as files of a real mount.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { mirroring, twoNodes } from '../mirror/rig.js';
import { MIB } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const PRELUDE = `
import errno, mmap, os, subprocess, sys
MIB = 1 << 20
def fails(code, call, *args):
    try: call(*args)
    except OSError as error: assert errno.errorcode[error.errno] == code, error
    else: raise AssertionError("no " + code)
def control(name, text):
    with open("mnt/.sdctl/" + name, "wb", 0) as file: file.write(text.encode())
def partition(script):
    subprocess.run(["sfdisk", "-q", "--no-reread", "--no-tell-kernel", "mnt/d"], input=script.encode(), check=True)
def names(): return sorted(name for name in os.listdir("mnt") if name != ".sdctl")
def rescan(): control("dev/d/partitions", "rescan")
`;

const python = async (box, script, ...args) => outputOf(await box.run(['python3', '-c', PRELUDE + script, ...args]));

/** Two partitions of 1 MiB, at 1 MiB and 2 MiB. */
async function boxWithDisk(transport) {
  const box = sandbox(transport);
  box.image('d', Buffer.alloc(4 * MIB, 'x'));
  await box.sh('printf "2048,2048\\n4096,2048,c\\n" | sfdisk -q d');
  return box;
}

test.each(transports)('$name: a partition is a file that ends where it ends', async (transport) => {
  const box = await boxWithDisk(transport);
  const expected = readFileSync(box.path('d'));
  const mount = await box.mount('--partitions', 'd', 'mnt');
  expect((await mount.get('dev/d/partitions')).trim()).toBe('1 2048 2048 83\n2 4096 2048 0c');
  await python(
    box,
    `
assert names() == ["d", "d.p1", "d.p2"]
disk, p1, p2 = (os.open("mnt/" + name, os.O_RDWR) for name in names())
os.pread(disk, 4 * MIB, 0)
assert os.pwrite(p2, b"abcd", MIB - 2) == 2
assert os.pread(p2, 9, MIB - 2) == b"ab" and os.pread(disk, 4, 3 * MIB - 2) == b"abxx"
fails("ENOSPC", os.pwrite, p2, b"a", MIB)
fails("ENOSPC", os.write, os.open("mnt/d.p1", os.O_WRONLY | os.O_APPEND), b"a")
fails("ENOSPC", os.ftruncate, p1, MIB + 1)

# A store that has not been written back neither is lost nor undoes a later write to its page.
view = mmap.mmap(p2, MIB)
view[0:2] = b"mm"
os.pwrite(disk, b"w", 2 * MIB + 1)
view.flush()
assert view[0:3] == os.pread(disk, 3, 2 * MIB) == b"mwx"

with open("sparse", "wb") as file:
    file.seek(MIB // 2); file.write(b"data"); file.truncate(MIB)
subprocess.run(["cp", "sparse", "mnt/d.p1"], check=True)
assert os.pread(disk, MIB + 2, MIB - 1) == b"x" + open("sparse", "rb").read() + b"m"
assert os.fstat(p1).st_size == MIB
if sys.argv[1] == "true":
    assert os.lseek(p1, 0, os.SEEK_DATA) == MIB // 2 and os.lseek(p2, 0, os.SEEK_HOLE) == MIB
    fails("ENXIO", os.lseek, p1, MIB - 4096, os.SEEK_DATA)
    fails("ENOSPC", os.posix_fallocate, p1, 0, MIB + 1)
    subprocess.run("fallocate -p -o 768K -l 2M mnt/d.p1".split(), check=True)
    control("detach", "d")
    fails("ENXIO", os.open, "mnt/d.p1", os.O_RDONLY)
    control("attach", "d")
    assert 0 < os.fstat(p1).st_blocks < 256 and os.fstat(p2).st_blocks == 2048
`,
    String(transport.sparseCalls),
  );
  await box.unmount();
  expected.fill(0, MIB, 2 * MIB).write('data', 1.5 * MIB);
  expected.write('mw', 2 * MIB);
  expected.write('ab', 3 * MIB - 2);
  expect(readFileSync(box.path('d')).equals(expected)).toBe(true);
});

test('an open partition never moves: not by a rescan, an attach or a restart', async () => {
  const box = await boxWithDisk();
  await box.mount('--partitions', 'd', 'mnt');
  await python(
    box,
    `
import json
def status(): return json.load(open("mnt/.sdctl/status"))
p1, p2 = os.open("mnt/d.p1", os.O_RDWR), os.open("mnt/d.p2", os.O_RDWR)
os.pwrite(p1, b"one", 0); os.pwrite(p2, b"two", 0)
partition("2048,2048\\n4096,2048\\n6144,100\\n")
rescan()
assert names() == ["d", "d.p1", "d.p2", "d.p3"]

partition("2048,2048\\n5000,100\\n")
fails("EBUSY", rescan)
control("detach", "d"); control("attach", "d")
assert "is open" in status()["disks"][0]["partitionProblems"][0]
before = [os.stat("mnt/" + name).st_ino for name in names()]
os.kill(status()["pid"], 9)
assert [os.stat("mnt/" + name).st_ino for name in names()] == before
assert os.pread(p2, 3, 0) == b"two"

rescan()
assert os.pread(p1, 3, 0) == b"one"
fails("ENXIO", os.pread, p2, 3, 0)
fails("ENXIO", os.pwrite, p2, b"a", 0)
assert os.stat("mnt/d.p2").st_ino not in before
assert status()["disks"][0]["partitions"][1] == dict(
    number=2, name="d.p2", startBytes=5000 * 512, lengthBytes=100 * 512, type="83", label="")

control("close", "d")
assert names() == []
control("open", "e=" + os.path.abspath("d"))
assert names() == ["e", "e.p1", "e.p2"]
fails("ENXIO", os.pread, p1, 3, 0)
`,
  );
});

test('a disk keeps its name, and a read-only disk has read-only partitions', async () => {
  const box = await boxWithDisk();
  box.image('d.p1', 512);
  box.image('other', 512);
  const { stdout } = await box.run(box.mountCommand('--partitions', '--read-only', 'd', 'd.p1', 'mnt'));
  const mount = await box.adopt();
  expect(stdout).toMatch(/partition 1 is left out, as a disk is named/);
  expect(await mount.get('dev/d/partitions')).toMatch(/^2 4096 2048 0c\n# partition 1 is left out/);
  await python(
    box,
    `
assert [os.stat("mnt/" + name).st_size for name in names()] == [4 * MIB, 512, MIB]
fails("EROFS", os.open, "mnt/d.p2", os.O_WRONLY)
fails("EEXIST", control, "open", "d.p2=" + os.path.abspath("other"))
`,
  );
});

test('the survivor of a pair shows the partitions that the owner made, and their data', async () => {
  const { box, a, b } = await twoNodes();
  box.image('disk.img', 4 * MIB);
  for (const node of [a, b]) await node.start({}, ['--partitions', 'disk.img']);
  await mirroring(a, b);
  await box.sh('echo 2048,2048 | sfdisk -q "$1"', a.disk());
  await a.mount.set('dev/disk.img/partitions', 'rescan');
  await box.sh('printf hello > "$1"', a.disk('disk.img.p1'));
  await a.die();
  await b.shows('dev/disk.img/partitions', '1 2048 2048 83');
  expect(await box.sh('head -c 5 "$1"', b.disk('disk.img.p1'))).toBe('hello');
});

test.each(['raw', 'qcow2'])('an ordinary user makes, fills and checks filesystems in a %s image', async (format) => {
  const box = sandbox();
  const namespace = await isolate(box);
  namespace.dropRoot();
  await box.sh('qemu-img create -q -f $1 d.$1 64M', format);
  outputOf(await box.run(box.mountCommand('--partitions', `d=d.${format}`, 'mnt')));
  await box.sh(`
    PATH=$PATH:/usr/sbin:/sbin
    printf 'label: gpt\\n,16M,U\\n,,L\\n' | sfdisk -q mnt/d
    echo rescan > mnt/.sdctl/dev/d/partitions
    echo hello > greeting
    mkfs.vfat mnt/d.p1
    mcopy -i mnt/d.p1 greeting ::
    mkfs.ext4 -q mnt/d.p2
    mkdir root
    fuse2fs -f -o fakeroot mnt/d.p2 root &
    until mountpoint -q root; do sleep 0.02; done
    cp greeting root
    fusermount3 -u root || fusermount -u root
    wait
    e2fsck -fn mnt/d.p2`);
  await box.unmount();
  const read = `
    PATH=$PATH:/usr/sbin:/sbin
    qemu-img convert -f $1 d.$1 flat
    mtype -i flat@@1M ::greeting
    debugfs -R 'cat greeting' "flat?offset=$2"`;
  expect(await box.sh(read, format, String(17 * MIB))).toBe('hello\nhello\n');
  await waitFor('the end of the server', async () => (await namespace.leftovers()).length === 0);
});
