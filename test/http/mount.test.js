import { readFileSync, rmSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { createSd, RDBUF } from '../../dist/index.js';
import { expectBytes, expectContent, MIB, noise, readAt, TIB, writeAt } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { nginx, SECRET } from './servers.js';

const DATA = noise(2 * MIB);

test('a mount serves URLs across a renewal and a restart, and shows their secrets nowhere', async () => {
  const box = sandbox();
  const web = await nginx(box);
  web.put('disk.img', DATA);
  await writeAt(web.put('huge.img', TIB), TIB - 4, Buffer.from('last'));
  box.env.NODE_EXTRA_CA_CERTS = 'nginx/cert.pem';
  box.image('headers', `Authorization: Bearer ${SECRET}`);
  const expiring = web.grant(`${SECRET}1`);
  const signed = (number) => `${web.https}/signed/huge.img?id=${SECRET}&token=${SECRET}${number}`;
  const withPassword = `${web.https.replace('//', `//me:${SECRET}%2F%40@`)}/private/disk.img`;

  const refused = await box.sdbc('mount', signed(0), 'mnt');
  expectRefusal(refused, 1, /403/);
  const options = ['-f', '--log-level=trace', '--cache-dir=cache', '--header-file=b=headers'];
  const images = [signed(1), `a=${withPassword}`, `b=${web.http}/bearer/disk.img`];
  const { output, done } = box.start(box.mountCommand(...options, ...images, 'mnt'));
  await waitFor('the mount', () => box.isMounted());
  const mount = await box.adopt();
  for (const name of ['a', 'b']) await expectContent(mount.disk(name), DATA);

  rmSync(expiring);
  await expect(readAt(mount.disk('huge.img'), TIB / 2, 4)).rejects.toThrow();
  web.grant(`${SECRET}2`);
  await mount.set('open', signed(2));
  expectBytes(await readAt(mount.disk('huge.img'), TIB / 2, 4), Buffer.alloc(4));
  process.kill(mount.pid, 'SIGKILL');
  expect(String(await readAt(mount.disk('huge.img'), TIB - 4, 4))).toBe('last');

  await expect(mount.set('open', `c=${signed(3).replace('huge', 'disk')}`)).rejects.toThrow();
  const { pid, supervisorPid, safeStore } = await box.adopt();
  const seen = [
    ...[pid, supervisorPid].flatMap((id) => ['cmdline', 'environ'].map((name) => readFileSync(`/proc/${id}/${name}`))),
    ...(await Promise.all(['status', 'metrics', 'devices', 'last-error'].map((name) => mount.get(name)))),
    await readFile('/proc/mounts'),
    outputOf(await box.sdbc('status', 'mnt')),
    await box.sh('find state cache; grep -ral "$1" state cache "$2" | sed "s/^/$1 in /"', SECRET, safeStore),
  ];
  await box.unmount();
  outputOf(await done);
  expect([...seen, refused.stderr, output.stderr].join('\n').match(`.*${SECRET}.*`)?.[0]).toBeUndefined();

  outputOf(await box.sdbc('cache', 'clear', 'cache', signed(9)));
  const left = outputOf(await box.sdbc('cache', 'list', 'cache'));
  expect([left.includes('/private/disk.img'), left.includes('huge.img')]).toEqual([true, false]);
});

test('the library opens a string or a URL, and tells queries apart', async () => {
  const box = sandbox();
  const web = await nginx(box);
  web.put('disk.img', DATA);
  const sd = createSd({ cacheBytes: 4 * MIB, safeStore: false, stateDir: box.path('state') });
  box.defer(() => sd.shutdown());
  const url = (query) => `${web.http}/signed/disk.img?${query}`;
  const expiring = web.grant('a');
  const cd = await sd.open(new URL(url('token=a')));
  expect(await sd.open(url('token=a&id=2'))).not.toBe(cd);
  await sd.attach(cd);
  rmSync(expiring);
  web.grant('b');
  expect(await sd.open(url('token=b'))).toBe(cd);
  const buffer = await sd.allocBuf(cd, 2048, 8, RDBUF);
  expectBytes(Buffer.concat(buffer.vec), DATA.subarray(MIB, MIB + 4096));
  sd.freeBuf(buffer);
  expect(sd.info(cd)).toMatchObject({ path: `${web.http}/signed/disk.img`, readOnly: true });
  await expect(sd.open(url('id=3'), { offline: true })).rejects.toThrow(/cache directory/);
});

test('a user who is not root mounts a URL as mount(8) would', async () => {
  const box = sandbox();
  const web = await nginx(box);
  web.put('disk.img', DATA);
  web.grant(SECRET);
  (await isolate(box)).dropRoot();
  const helper = [box.command[0], box.path('private/sdbc/dist/cli/mount-helper.js'), 'mount.sdbc'];
  outputOf(await box.run([...helper, `${web.http}/signed/disk.img?token=${SECRET}`, 'mnt', '-o', 'rw,_netdev']));
  expect(await box.sh('cmp mnt/disk.img nginx/www/disk.img; cat /proc/mounts /proc/[0-9]*/cmdline')).not.toContain(
    SECRET,
  );
  await box.unmount();
});
