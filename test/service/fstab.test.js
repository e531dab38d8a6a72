import { expect, test } from 'vitest';
import { mountWords } from '../../src/cli/fstab-options.js';
import { expectContent, MIB, noise } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

test.each([
  ['/a', 'defaults,_netdev,nofail,noauto,noatime,user=me,X-mount.mkdir,x-systemd.after="a,b"', '-- /a'],
  ['/a', 'rw,ro,allow_other,Cache_Size=1G,sync', '--allow-other --cache-size=1G --hint=wrthru --read-only -- /a'],
  ['none', 'ro,rw,image=os=/a,image="/b,c",hint="wrthru,nocache"', '--hint=wrthru,nocache -- os=/a /b,c'],
])('%s with %s', (source, list, words) =>
  expect(mountWords(source, '/m', list, false).join(' ')).toBe(`mount ${words} /m`),
);

test.each([
  ['cachesize=1G', /not a mount option/],
  ['constructor', /not a mount option/],
  ['cache-size', /cache-size=SIZE/],
  ['faults=no', /takes no value/],
  ['remount,ro', /cannot be remounted/],
  ['foreground', /leave it out/],
  ['image="a', /unclosed/],
  ['', /no image/],
])('%j is refused', (list, cause) => expect(() => mountWords('sdbc', '/m', list, false)).toThrow(cause));

test('-s passes over unknown options', () =>
  expect(mountWords('a', 'm', 'odd', true)).toEqual(['mount', '--', 'a', 'm']));

/** A namespace whose /sbin has the helpers alone, laid out as a global install beside its Node.js. */
async function withHelpers(fstab) {
  const box = sandbox();
  const namespace = await isolate(box);
  box.image('fstab', fstab.replaceAll('@', box.dir));
  await box.sh(`mkdir -p mnt two private/bin private/lib/node_modules/sdbc
                ln -s ../node private/bin/node; mount --bind private/sdbc private/lib/node_modules/sdbc
                mount -t tmpfs tmpfs /sbin; mkdir -p /run/mount; mount -t tmpfs tmpfs /run/mount
                for name in mount.sdbc mount.fuse.sdbc umount.fuse.sdbc; do
                  ln -s "$PWD/private/lib/node_modules/sdbc/bin/mount.sdbc" /sbin/$name
                done`);
  const bare = (script) => `env -i XDG_STATE_HOME="$XDG_STATE_HOME" ${script}`;
  return { box, namespace, bare };
}

test('mount -a mounts lines of both types once, and umount waits for the data', async () => {
  const { box, namespace, bare } = await withHelpers(
    `@/my\\040disk @/mnt sdbc cache-size=4M,faults,_netdev,nofail,x-systemd.mount-timeout=0 0 0
     os=@/a @/two fuse.sdbc ro,cache_size=1M,image=@/b,image=@/c 0 0\n`,
  );
  for (const name of ['my disk', 'a', 'b', 'c']) box.image(name, MIB);
  box.image('data', noise(MIB));
  await box.sh(`${bare('mount -a -T fstab')}; ${bare('mount -a -T fstab')}`);
  expect(await box.sh('grep -c "$PWD.* fuse.sdbc " /proc/mounts; ls mnt two')).toBe(
    '2\nmnt:\nmy disk\n\ntwo:\nb\nc\nos\n',
  );
  expect((await box.run(['cp', 'b', 'two/os'])).stderr).toMatch(/Read-only/);
  expectRefusal(await box.run(['mount', '-t', 'sdbc', 'a', 'mnt']), 32, /already an sdbc mount/);

  await box.sh(`echo delay 300 > "mnt/.sdctl/dev/my disk/faults"; cp data "mnt/my disk"; ${bare('umount two mnt')}`);
  await expectContent(box.path('my disk'), noise(MIB));
  expect(await namespace.leftovers()).toEqual([]);
});

test('a line gives one disk an overlay and another a snapshot', async () => {
  const { box, namespace, bare } = await withHelpers('@/a @/mnt sdbc overlay=a=@/top,image=@/b,snapshot=b 0 0\n');
  for (const name of ['a', 'b']) box.image(name, MIB);
  box.image('data', noise(MIB));
  await box.sh(`${bare('mount -a -T fstab')}; cp data mnt/a; cp data mnt/b; ${bare('umount mnt')}`);
  await box.sh('qemu-img compare top data');
  for (const name of ['a', 'b']) await expectContent(box.path(name), Buffer.alloc(MIB));
  expect(await namespace.leftovers()).toEqual([]);
});

test("umount of an absolute path waits too, and libmount's table is left as it was", async () => {
  const { box, namespace, bare } = await withHelpers('');
  box.image('a', MIB);
  const foreign = 'SRC=/dev/x TARGET=/y ROOT=/ OPTS=_netdev\n';
  await box.sh('printf %s "$1" > /run/mount/utab; mkdir "my mnt"', foreign);
  const ways = [bare('mount -t sdbc -o faults "$PWD/a" "$PWD/my mnt"'), '"$@" mount --faults a "my mnt"'];
  for (const [seed, mount] of ways.entries()) {
    box.image('data', noise(MIB, seed));
    await box.sh(
      `${mount}; echo delay 300 > "my mnt/.sdctl/dev/a/faults"; cp data "my mnt/a"
       mount --bind "my mnt" two; touch one; mount --bind two/a one; ${bare('umount one two')}
       cp data "my mnt/a"; ${bare('umount "$PWD/my mnt"')}; cmp data a`,
      ...box.command,
    );
    expect(await namespace.leftovers()).toEqual([]);
    expect(await box.sh('cat /run/mount/utab')).toBe(foreign);
  }
});

test("failures have mount(8)'s exit status, and -f mounts nothing", async () => {
  const { box, namespace } = await withHelpers('');
  const mount = (...args) => box.run(['mount', '-t', 'sdbc', ...args, 'missing.img', 'mnt']);
  expectRefusal(await mount(), 32, /missing\.img/);
  expectRefusal(await mount('-o', 'cache-size=lots'), 1, /not a size/);
  expect(await mount('-fnsv', '-o', 'odd')).toMatchObject({ status: 0, stderr: '' });
  expect(await namespace.leftovers()).toEqual([]);
});
