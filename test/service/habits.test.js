import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectErrno, MIB, noise, writeAt } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

test('choices for one disk hold, also over a restart, and the tables show them', async () => {
  const box = sandbox();
  await box.sh('for name in a b c; do qemu-img create -q -f qcow2 $name.qcow2 8M; done');
  expectRefusal(await box.sdbc('mount', '--key-file=a=mnt/key', 'a=a.qcow2', 'mnt'), 1, /hide.*a key file/);
  const options = ['-o', 'uid=daemon,gid=7,mode=0640,hint=nocache,format=b=raw', '--read-only=a'];
  const mount = await box.mount(...options, 'a=a.qcow2', 'b=b.qcow2', 'mnt');
  const line = `options=format=raw,ro c = ${box.path('c.qcow2')}`;
  await mount.set('open', line);
  await mount.set('dev/b/hints', 'wrthru');
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('a new server', async () => Number(await mount.get('pid').catch(() => mount.pid)) !== mount.pid);

  await mount.set('open', line);
  for (const other of [line.replace(',ro', ''), `options=ro b=${box.path('b.qcow2')}`]) {
    await expectErrno(mount.set('open', other), 'EEXIST');
  }
  for (const name of ['a', 'c']) await expectErrno(writeAt(mount.disk(name), 0, noise(1)), 'EROFS');
  expect(await box.sh('stat -c "%U %g %a" mnt/b; head -c 3 mnt/b')).toBe('daemon 7 640\nQFI');
  expect(outputOf(await box.sdbc('status', 'mnt'))).toMatch(
    /^a .* ro +qcow2 +nocache .*\nb .* rw +raw +wrthru,nocache .*\nc .* ro +raw +nocache /m,
  );
  expect(await mount.get('devices')).toMatch(/ b .* wrthru,nocache /);
  await mount.set('dev/b/caps/dma-max', '64K');
  expect(await mount.get('dev/b/caps/dma-max')).toBe('65536');

  const lines = outputOf(await box.sdbc('stats', '--json', '--count', '2', 'mnt', '0.1')).split('\n');
  const idle = { requestsPerSecond: 0, bytesPerSecond: 0, hitPercent: null, p50Us: null, p99Us: null };
  expect(JSON.parse(lines[1])).toEqual({
    version: 1,
    time: expect.any(String),
    seconds: expect.any(Number),
    disks: ['a', 'b', 'c'].map((name) => ({ name, read: idle, write: idle, dirtyBytes: 0, pinnedBytes: 0 })),
  });
});

test('status lists serving, hung and dead mounts, which the mount table names by their image', async () => {
  const box = sandbox();
  (await isolate(box)).dropRoot();
  const names = ['a, "b" \\040 é', 'hung', 'dead'];
  const pids = [];
  for (const [index, name] of names.entries()) {
    box.image(name, MIB);
    outputOf(await box.sdbc('mount', '-r', '-ocache-size=1M', name, `m${index}`));
    pids.push(JSON.parse(await box.sh(`cat m${index}/.sdctl/status`)));
  }
  const [, hung, dead] = pids;
  await box.sh(`kill -STOP ${hung.pid} ${dead.supervisorPid}; kill -KILL ${dead.pid} ${dead.supervisorPid}`);
  const [json, text] = await Promise.all([box.sdbc('status', '--json'), box.sdbc('status')]).finally(() =>
    box.sh(`kill -CONT ${hung.pid}`),
  );
  expect(JSON.parse(outputOf(json)).mounts.filter(({ mountpoint }) => mountpoint.startsWith(box.dir))).toEqual(
    ['serving', 'hung', 'dead'].map((state, index) => ({
      mountpoint: box.path(`m${index}`),
      source: box.path(names[index]),
      state,
      status: index === 0 ? expect.objectContaining({ pid: pids[0].pid }) : null,
    })),
  );
  expect(outputOf(text)).toMatch(/m2 +dead +- +\/.*\/dead\n[^]*sdbc unmount/);
  expect(await box.sh('df --output=source m1')).toContain(box.path('hung'));
  for (const mountpoint of ['m0', 'm1', 'm2']) await box.unmount(mountpoint);
});

test.each([24, 25, 26, 27, 36, 70])('a limit of %i file descriptors is named, with its cure', async (limit) => {
  const box = sandbox();
  const images = Array.from({ length: 40 }, (_, index) => box.image(`${index}.img`, MIB));
  box.prefix = ['prlimit', `--nofile=${limit}`];
  expectRefusal(await box.sdbc('mount', '--cache-size=1M', ...images, 'mnt'), 1, /file descriptors.*ulimit -n/);
  expect(box.isMounted()).toBe(false);
});

test('the cure is named also where the lack of a descriptor crashes the server', async () => {
  const box = sandbox();
  const failing = `if (/server-main/.test(process.argv[1]))
    require('fs').readdirSync = () => { throw new Error('EMFILE: too many open files, scandir'); };`;
  box.env.NODE_OPTIONS = `--require ${box.image('failing.cjs', failing)}`;
  expectRefusal(await box.sdbc('mount', box.image('a.img', MIB), 'mnt'), 1, /file descriptors.*died.*ulimit -n/);
});

test('an install that is not whole names its cure', async () => {
  const box = sandbox();
  box.image('package.json', readFileSync(`${CHECKOUT}/package.json`));
  const mount = () => box.run([process.execPath, 'bin/sdbc.js', 'mount', 'a.img', 'mnt']);
  await box.sh('cp -r "$1/bin" .', CHECKOUT);
  expectRefusal(await mount(), 1, /not built.*--ignore-scripts=false/);
  expectRefusal(await box.run(['bin/mount.sdbc', 'a.img', 'mnt']), 32, /not built/);
  await box.sh(
    'cp -r "$1/dist" .; mkdir node_modules; cd "$1/node_modules"; cp -r koffi yargs-parser "$2/node_modules"',
    CHECKOUT,
    box.dir,
  );
  expectRefusal(await mount(), 1, /incomplete.*--ignore-scripts=false --include=optional/);
});
