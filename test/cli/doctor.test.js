import { expect, test } from 'vitest';
import { isolate } from '../support/namespace.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

test('under Node.js 22 the fuse-native transport is served by fuse-napi', async () => {
  const box = sandbox(transports.find(({ name }) => name === 'fuse-napi'));
  expect(outputOf(await box.sdbc('doctor'))).toMatch(/^ok +fuse-native +served by fuse-napi$/m);
});

test('what costs only a feature is a warning', async () => {
  const box = sandbox();
  const namespace = await isolate(box);
  await box.sh('mount -o remount,size=64M /dev/shm; [ ! -e /etc/fuse.conf ] || mount --bind /dev/null /etc/fuse.conf');
  namespace.dropRoot();
  const report = outputOf(await box.sdbc('doctor'));
  expect(report).toMatch(/^ok +\/dev\/fuse/m);
  expect(report).toMatch(/^warn +\/dev\/shm +64 MiB free/m);
  expect(report).toMatch(/^warn +--allow-other .*user_allow_other/m);
  expect(report).not.toMatch(/could not be checked/);
});

test('without fusermount3 root can mount, and other users cannot', async () => {
  const box = sandbox();
  const namespace = await isolate(box);
  const doctor = () => box.run(['env', 'PATH=/nowhere', ...box.command, 'doctor']);
  expect(outputOf(await doctor())).toMatch(/^warn +fusermount3/m);
  namespace.dropRoot();
  expectRefusal(await doctor(), 1, /fusermount3/);
});

test('qemu is a warning where its programs are missing', async () => {
  const box = sandbox();
  expect(outputOf(await box.sdbc('doctor'))).toMatch(/^ok +qemu /m);
  const report = outputOf(await box.run(['env', 'PATH=/nowhere', ...box.command, 'doctor']));
  expect(report).toMatch(/^warn +qemu +qemu-nbd is missing.*qemu-utils/m);
});

test('a /dev/fuse that the user may not open fails, with the cure', async () => {
  const box = sandbox();
  (await isolate(box, { fuseMode: '600' })).dropRoot();
  const result = await box.sdbc('doctor');
  expectRefusal(result, 1, /\/dev\/fuse/);
  expect(result.stdout).toMatch(/^FAIL +\/dev\/fuse .*chmod 666/m);
});

test('root without CAP_SYS_ADMIN, as in a container, fails', async () => {
  const box = sandbox();
  box.prefix = ['setpriv', '--bounding-set=-sys_admin'];
  const result = await box.sdbc('doctor');
  expectRefusal(result, 1, /privilege/);
  expect(result.stdout).toMatch(/--cap-add SYS_ADMIN/);
});
