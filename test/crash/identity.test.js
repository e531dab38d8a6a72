// Left-over data goes to its own image and to no other, on filesystems whose inode numbers and times say little.
import { chmodSync, mkdirSync, readFileSync, renameSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { describeFile } from '../../src/storage/file/describe.js';
import { compareImages, isOneImage } from '../../src/storage/identity.js';
import { expectContent, fsync, KIB, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, isRunning, outputOf, waitFor } from '../support/run.js';
import { crashBox, deadMount, mountFaulty, NEW, OLD, SMALL_CACHE, storesOf, writeUnflushed } from './rig.js';

const OTHER = noise(MIB, 3);
const LONG_AGO = new Date('2020-01-01');
const EARLY = noise(4 * KIB, 4);
const ENTRY_AT = 4096;

/** A sandbox with `far/disk.img`, which `sshfs` reaches over a pipe. */
function farBox() {
  const box = crashBox();
  mkdirSync(box.path('far'));
  chmodSync(box.image('no-ssh', '#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n'), 0o755);
  farImage(box, 'disk.img', OLD);
  return box;
}

function farImage(box, name, content) {
  utimesSync(box.image(`far/${name}`, content), LONG_AGO, LONG_AGO);
}

function sshfs(box, mountpoint, folder = 'far') {
  return box.sh('mkdir -p "$1"; sshfs -o ssh_command="$PWD/no-ssh" "localhost:$PWD/$2" "$1" 2>&-', mountpoint, folder);
}

function unmount(box, mountpoint) {
  return waitFor(`${mountpoint} to be free`, async () => (await box.run(['umount', mountpoint])).status === 0);
}

/** As `deadMount`, after a write that has reached the image, and so has changed its time. */
async function deadMountThatWrote(box, image) {
  const mount = await mountFaulty(box, image, 'mnt');
  await writeAt(mount.disk(), 0, EARLY);
  await fsync(mount.disk());
  await waitFor(
    'the new time in the store',
    () => readFileSync(mount.safeStore).readDoubleLE(ENTRY_AT + 8) > +LONG_AGO,
  );
  await writeUnflushed(mount);
  await mount.kill();
}

async function expectRecovered(box, image, file, content = NEW) {
  expect(outputOf(await box.sdbc('recover', image))).toContain('recovered');
  await expectContent(box.path(file), content);
}

describe('on sshfs', () => {
  test('a twin with its inode number gets nothing, and the image is known when mounted elsewhere', async () => {
    const box = farBox();
    farImage(box, 'twin.img', OLD);
    await sshfs(box, 's');
    await deadMount(box, 's/disk.img', 'mnt');
    await unmount(box, 's');
    await sshfs(box, 's');
    expect(outputOf(await box.sdbc('recover', 's/twin.img'))).toContain('nothing to recover');
    await expectContent(box.path('far/twin.img'), OLD);
    await unmount(box, 's');
    await sshfs(box, 'above', '.');
    await expectRecovered(box, 'above/far/disk.img', 'far/disk.img');
  });

  test('another image with its path and time is refused, whatever its size', async () => {
    const box = farBox();
    await sshfs(box, 's');
    await deadMount(box, 's/disk.img', 'mnt');
    for (const content of [OTHER, Buffer.concat([OLD, OTHER])]) {
      await unmount(box, 's');
      farImage(box, 'disk.img', content);
      await sshfs(box, 's');
      expectRefusal(await box.sdbc('recover', 's/disk.img'), 1, /written by something else|replaced/);
      await expectContent(box.path('far/disk.img'), content);
    }
  });

  test.each([0, 3600, -3600])('an image that was written is recovered, with our clock %d s ahead', async (aheadS) => {
    const box = farBox();
    box.image('skew.cjs', `const { now } = Date; Date.now = () => now() + ${aheadS * 1000};`);
    box.env.NODE_OPTIONS = `--require ${box.path('skew.cjs')}`;
    await sshfs(box, 's');
    await deadMountThatWrote(box, 's/disk.img');
    // As a filesystem does that sets the time at the close.
    const { atime, mtimeMs } = statSync(box.path('far/disk.img'));
    utimesSync(box.path('far/disk.img'), atime, new Date(mtimeMs + 1000));
    await unmount(box, 's');
    await sshfs(box, 's');
    await expectRecovered(box, 's/disk.img', 'far/disk.img', patched(NEW, EARLY, 0));
  });

  test('a store of an earlier release counts by its path, and not by its inode number', async () => {
    const box = farBox();
    farImage(box, 'twin.img', OLD);
    await sshfs(box, 's');
    const { safeStore } = await deadMount(box, 's/disk.img', 'mnt');
    const store = readFileSync(safeStore);
    const { dev, ino } = statSync(box.path('s/twin.img'));
    const disk = { identity: `file:${dev}:${ino}`, location: box.path('s/disk.img'), sizeBytes: MIB };
    const text = Buffer.from(JSON.stringify(disk));
    store.fill(0, ENTRY_AT + 16, ENTRY_AT + 256).set(text, ENTRY_AT + 256);
    store.writeUInt32LE(text.length, ENTRY_AT);
    store.writeUInt32LE(crc32(text), ENTRY_AT + 4);
    writeFileSync(safeStore, store);
    outputOf(await box.sdbc('recover', 's/twin.img'));
    await expectContent(box.path('far/twin.img'), OLD);
    await expectRecovered(box, 's/disk.img', 'far/disk.img');
  });

  test('a restart keeps its dirty data from an image that has taken the path', async () => {
    const box = farBox();
    await sshfs(box, 's');
    const mount = await mountFaulty(box, 's/disk.img', 'mnt');
    await mount.set('dev/disk.img/faults', 'write EIO');
    await writeAt(mount.disk(), 200 * KIB + 512, NEW.subarray(200 * KIB + 512, 500 * KIB + 512));
    process.kill(mount.supervisorPid, 'SIGSTOP');
    box.defer(() => isRunning(mount.supervisorPid) && process.kill(mount.supervisorPid, 'SIGCONT'));
    process.kill(mount.pid, 'SIGKILL');
    renameSync(box.path('far/disk.img'), box.path('far/old.img'));
    farImage(box, 'disk.img', OTHER);
    process.kill(mount.supervisorPid, 'SIGCONT');
    await waitFor('the refusal', async () => (await mount.get('dev/disk.img/state')) === 'detached');
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /saved/);
    await expectContent(box.path('far/disk.img'), OTHER);
    await unmount(box, 's');
    renameSync(box.path('far/old.img'), box.path('far/disk.img'));
    await sshfs(box, 's');
    await expectRecovered(box, 's/disk.img', 'far/disk.img');
  });
});

test('on ext2, with whole seconds and no time of birth, an image is known by its handle', async () => {
  const box = crashBox();
  await box.sh('truncate -s 8M fs; mke2fs -q -t ext2 -I 128 fs; mkdir far there; mount -o loop fs far');
  farImage(box, 'disk.img', OLD);
  await deadMountThatWrote(box, 'far/disk.img');
  await unmount(box, 'far');
  await box.sh('mount -o loop fs there; mv there/disk.img there/moved.img');
  await expectRecovered(box, 'there/moved.img', 'there/moved.img', patched(NEW, EARLY, 0));

  const old = await describeFile(box.path('there/moved.img'), true);
  await box.sh('rm there/moved.img; cp disk.img there/moved.img');
  const successor = await describeFile(box.path('there/moved.img'), true);
  expect(successor.fileKey).toBe(old.fileKey);
  expect(compareImages(old, successor)).toBe('other');
});

test("a snapshot's copy is another image while its original is there", async () => {
  const box = crashBox();
  await box.sh(`truncate -s 8M fs; mkdir far copy; cp disk.img far; mke2fs -q -t ext4 -d far fs; cp fs snapshot
    mount -o loop fs far; mount -o loop snapshot copy`);
  const [original, copy] = await Promise.all(['far', 'copy'].map((at) => describeFile(box.path(at, 'disk.img'), true)));
  expect(copy.identity).toBe(original.identity);
  expect(isOneImage(original, copy)).toBe(false);
  await deadMount(box, 'far/disk.img', 'mnt');
  expect(outputOf(await box.sdbc('recover', 'copy/disk.img'))).toContain('nothing to recover');
  await expectContent(box.path('copy/disk.img'), OLD);
  await expectRecovered(box, 'far/disk.img', 'far/disk.img');
});

test("a snapshot's copy takes an overlay while its original is mounted, and while that has data waiting", async () => {
  const box = crashBox();
  await box.sh(`truncate -s 8M fs; mkdir far copy; cp disk.img far; mke2fs -q -t ext4 -d far fs; cp fs snapshot
    mount -o loop fs far; mount -o loop snapshot copy`);
  async function expectCopyShown() {
    const copy = await box.mount(...SMALL_CACHE, '--overlay', 'changes.qcow2', 'copy/disk.img', 'other');
    await expectContent(copy.disk(), OLD);
    await box.unmount('other');
  }
  const original = await mountFaulty(box, '--cache-dir', 'cache', '--write-log', 'far/disk.img', 'mnt');
  await writeUnflushed(original);
  await fsync(original.disk());
  await expectCopyShown();
  await original.kill();
  await expectCopyShown();
  await expectRecovered(box, 'far/disk.img', 'far/disk.img');
});

test('an image that overlayfs copies up at the mount is recovered', async () => {
  const box = crashBox();
  await box.sh('mkdir lower upper work far; cp disk.img lower');
  // Times of birth advance in ticks.
  await sleep(20);
  await box.sh('mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay far');
  await deadMount(box, 'far/disk.img', 'mnt');
  await expectRecovered(box, 'far/disk.img', 'upper/disk.img');
});

test('a file that was overwritten, and whose time was put back, is refused', async () => {
  const box = crashBox();
  utimesSync(box.path('disk.img'), LONG_AGO, LONG_AGO);
  await deadMount(box);
  utimesSync(box.image('disk.img', OTHER), LONG_AGO, LONG_AGO);
  expectRefusal(await box.sdbc('mount', ...SMALL_CACHE, 'disk.img', 'other'), 1, /written by something else/);
  await expectContent(box.path('disk.img'), OTHER);
  expect(storesOf(box)).toHaveLength(1);
});

test.each([
  ['7@100', '9@100', true, 'possible'],
  ['7@100', '9@100', false, 'other'],
  ['7@100', '7@200', true, 'other'],
  ['7@100', 'place:a@100', true, 'possible'],
  ['place:a', 'place:b', true, 'other'],
  ['file:1:2', 'handle:ab', true, 'possible'],
  ['qcow2:file:1:2', 'place:a', true, 'other'],
])('at one path, %s and then %s, with loose times %s, is %s', (earlier, now, hasLooseTimes, match) => {
  const at = { location: '/disk.img', fileKey: 'file:1:2', hasLooseTimes };
  expect(compareImages({ ...at, identity: earlier }, { ...at, identity: now })).toBe(match);
});
