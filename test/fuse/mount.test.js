import { chmodSync, chownSync, closeSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseMountInfo } from '../../dist/os/mount-table.js';
import { findMount, isDeadMount, mountFuseDevice, resolveMountpoint, unmount } from '../../dist/os/mount.js';
import { holdMount, makeScratch, run } from './harness.js';

const OPTIONS = { allowOther: false };

test('reads the mount table’s escapes and optional fields', () => {
  const line = String.raw`36 35 0:40 / /a\040b\012\134040 rw shared:1 master:2 - fuse.sdbc sdbc rw,user_id=7,group_id=8`;
  expect(parseMountInfo(`${line}\n1 0 8:1 / / rw - ext4  rw\n`)).toEqual([
    {
      mountpoint: '/a b\n\\040',
      type: 'fuse.sdbc',
      source: 'sdbc',
      isSdbc: true,
      ownerUid: 7,
      device: '0:40',
      root: '/',
    },
    { mountpoint: '/', type: 'ext4', source: '', isSdbc: false, device: '8:1', root: '/' },
  ]);
});

test('resolves a mountpoint without touching a mount that hangs', async () => {
  const scratch = makeScratch();
  const { folder, mountpoint } = scratch;
  mkdirSync(join(folder, 'deep/er'), { recursive: true });
  symlinkSync('deep/er', join(folder, 'down'));
  symlinkSync(mountpoint, join(folder, 'deep/link'));
  symlinkSync('loop', join(folder, 'loop'));
  await holdMount(scratch);

  for (const path of [`${mountpoint}/`, `${mountpoint}/.`, relative('.', mountpoint), `${folder}/down/../link`]) {
    expect(resolveMountpoint(path)).toBe(mountpoint);
  }
  expect(resolveMountpoint(`${folder}/down/not/yet`)).toBe(`${folder}/deep/er/not/yet`);
  expect(() => resolveMountpoint(`${folder}/loop`)).toThrow(/loop of symbolic links/);
  expect(await isDeadMount(mountpoint, 300)).toBe(false);
});

test('finds the topmost mount, and unmounts dead ones', async () => {
  const { mountpoint } = makeScratch();
  await run('mount', '-t', 'tmpfs', 'below', mountpoint);
  const fd = await mountFuseDevice(mountpoint, OPTIONS);
  const flags = parseInt(/flags:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8);
  const nonBlockingCloseOnExec = 0o2004000;
  expect(flags & nonBlockingCloseOnExec).toBe(nonBlockingCloseOnExec);
  closeSync(fd);

  expect(findMount(mountpoint).isSdbc).toBe(true);
  expect(await isDeadMount(mountpoint)).toBe(true);
  await unmount(mountpoint);
  expect(findMount(mountpoint)).toMatchObject({ source: 'below', isSdbc: false });
  await unmount(mountpoint);
  await expect(unmount(mountpoint)).rejects.toMatchObject({ code: 'EINVAL' });
});

test('says what is wrong with a mountpoint', async () => {
  const { folder, image } = makeScratch();
  await expect(mountFuseDevice(join(folder, 'none'), OPTIONS)).rejects.toThrow(/does not exist/);
  await expect(mountFuseDevice(image, OPTIONS)).rejects.toThrow(/not a directory/);
});

describe('as an ordinary user', () => {
  const uid = 65534;

  /** The namespace has a /dev and a fuse.conf of its own. */
  async function tryMounting({ deviceMode = '666', ownsMountpoint = true, ...options }) {
    const { folder, mountpoint } = makeScratch();
    chmodSync(folder, 0o755);
    if (ownsMountpoint) chownSync(mountpoint, uid, uid);
    const script = [
      'mount -t tmpfs -o mode=755 dev /dev',
      'mknod -m 666 /dev/null c 1 3',
      // A set-user-ID program opens it in place of a closed standard input.
      'mknod -m 666 /dev/full c 1 7',
      ...(deviceMode ? [`mknod -m ${deviceMode} /dev/fuse c 10 229`] : []),
      '{ test ! -e /etc/fuse.conf || mount --bind /dev/null /etc/fuse.conf; }',
      'exec "$@"',
    ].join(' && ');
    const command = [join(import.meta.dirname, 'as-user.js'), mountpoint, JSON.stringify({ uid, ...options })];
    return JSON.parse(await run('unshare', '--mount', 'sh', '-c', script, 'sh', process.execPath, ...command));
  }

  test.each(['kernel', 'fuse-native'])('mounts and unmounts %s through fusermount3', async (transport) => {
    const expected = { isSdbc: true, ownerUid: uid, readBack: 'hello', whileBusy: 'EBUSY' };
    expect(await tryMounting({ transport })).toEqual(expected);
  });

  test.each([
    [{ deviceMode: null }, /not available.*modprobe fuse/],
    [{ deviceMode: '600' }, /may not open.*chmod 666/],
    [{ deviceMode: '600', transport: 'fuse-native' }, /may not open.*chmod 666/],
    [{ path: '/nonexistent' }, /fusermount3.*install the fuse3 package/],
    [{ allowOther: true }, /add user_allow_other/],
    [{ ownsMountpoint: false }, /directory that you own/],
  ])('%j gets one line with the cure', async (options, cure) => {
    const { message } = await tryMounting(options);
    expect(message).toMatch(cure);
    expect(message).not.toContain('\n');
  });
});
