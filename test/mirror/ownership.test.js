import { copyFileSync, readFileSync, renameSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SharedDisk } from '../../dist/mirror/shared-disk.js';
import { recordFileFor } from '../../dist/mirror/record.js';
import { RecordHold } from '../../dist/mirror/record-hold.js';
import { holdImageLock } from '../../dist/os/lock.js';
import { identityIn } from '../../dist/storage/qemu/formats.js';
import { NEW, OLD, PATCH, PATCH_AT, restartServer, writePinned, writeUnflushed } from '../crash/rig.js';
import { expectContent, expectErrno, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sshfs } from '../hba/far.js';
import { mirroring, NEWER, recordOf, runningPair, startBoth, twoNodes } from './rig.js';

test('detach and attach hand a disk over, with pinned data and a failing disk too', async () => {
  const { box, a, b } = await runningPair();
  await expectErrno(b.mount.set('attach', 'disk.img'), 'EBUSY');
  await writePinned(a.mount);
  const pinned = await a.mount.get('dev/disk.img/pinned');
  await a.mount.set('detach', 'disk.img');
  await b.shows('dev/disk.img/state', 'detached');
  await b.mount.set('dev/disk.img/faults', 'write EIO');
  await b.mount.set('attach', 'disk.img');
  await b.shows('dev/disk.img/state', 'failed');
  await a.standsBy();
  expect(await b.mount.get('dev/disk.img/pinned')).toBe(pinned);
  await expectContent(b.disk(), NEW);
  await expectContent(box.path('disk.img'), OLD);

  await b.mount.set('dev/disk.img/faults', 'none');
  await b.owns();
  await writeAt(b.disk(), 0, NEWER);
  await b.mount.set('detach', 'disk.img');
  await a.mount.set('dev/disk.img/faults', 'none');
  await a.mount.set('attach', 'disk.img');
  await b.standsBy();
  await expectContent(a.disk(), NEWER);
});

test('disks are opened and closed at run time, and closed ones leave no replica behind', async () => {
  const { box, a, b } = await runningPair({ 'cache-size': '1M' });
  // Together these leave more than a node holds for its peer.
  for (let round = 0; round < 10; round++) {
    const name = `${round}.img`;
    const path = box.image(name, OLD);
    for (const node of [a, b]) await node.mount.set('open', path);
    await b.standsBy(name);
    await mirroring(a);
    await writeUnflushed(a.mount, name);
    await b.mount.set('close', name);
    await a.mount.set(`dev/${name}/faults`, 'none');
    await a.mount.set('close', name);
    await expectContent(path, NEW);
  }
  expect(b.log).not.toMatch(/cannot pair/);

  for (const node of [b, a]) await node.mount.set('open', `${node.name}-name=${box.image('late.img', OLD)}`);
  await a.standsBy('a-name');
  await mirroring(b);
  await writeUnflushed(b.mount, 'b-name');
  await b.die();
  await a.owns('a-name');
  await expectContent(a.disk('a-name'), NEW);
});

const obstacles = {
  'a lock that lingers': async ({ box }) => ({
    images: ['disk.img'],
    linger: async () => box.defer((await holdImageLock(box.path('disk.img'), false)).release),
  }),
  'a block device': async ({ box }) => ({
    images: [`disk.img=${(await box.loopDevice(box.path('disk.img'))).device}`],
    linger: () => {},
  }),
};

async function deadOwnerBehind(obstacle, options) {
  const nodes = await twoNodes();
  const { images, linger } = await obstacles[obstacle](nodes);
  await startBoth(nodes, { 'generation-dir': 'records', ...options }, images);
  await writeUnflushed(nodes.a.mount);
  await linger();
  await nodes.a.die();
  return nodes;
}

test.each(Object.keys(obstacles))('%s is taken over only once the fence succeeds', async (obstacle) => {
  const fence = `sh -c 'echo $SDBC_PEER > fenced; test -e works'`;
  const { box, a, b } = await deadOwnerBehind(obstacle, { 'fence-command': fence });
  await b.logs(/failed with status 1; the peer keeps its disks/);
  await b.standsBy();
  box.image('works', 0);
  await b.owns();
  expect(readFileSync(box.path('fenced'), 'utf8').trim()).toBe(a.listen);
  await expectContent(b.disk(), NEW);
});

test("the fence command gets the user's environment, without the server's own settings", async () => {
  vi.stubEnv('NODE_EXTRA_CA_CERTS', '/dev/null');
  vi.stubEnv('UV_THREADPOOL_SIZE', '7');
  vi.stubEnv('MALLOC_ARENA_MAX', undefined);
  onTestFinished(() => vi.unstubAllEnvs());
  const fence = `sh -c 'echo $NODE_EXTRA_CA_CERTS $UV_THREADPOOL_SIZE \${MALLOC_ARENA_MAX-unset} > fenced'`;
  const { box, b } = await deadOwnerBehind(Object.keys(obstacles)[0], { 'fence-command': fence });
  await b.owns();
  expect(readFileSync(box.path('fenced'), 'utf8')).toBe('/dev/null 7 unset\n');
});

test.each(Object.keys(obstacles))('%s is not taken over without a fence', async (obstacle) => {
  const { box, b } = await deadOwnerBehind(obstacle);
  await b.logs(/cannot take over/);
  await expectErrno(b.mount.set('attach', 'disk.img'), 'EBUSY');
  await b.standsBy();
  await expectContent(box.path('disk.img'), OLD);
});

test('a disk without a shared lock is refused if the peer writes it under another record', async () => {
  const { box, a, b } = await twoNodes();
  // Two devices over one file are as one disk that two machines see: their locks do not meet.
  const [first, second] = [await box.loopDevice('disk.img'), await box.loopDevice('disk.img')];
  await a.start({}, [`disk.img=${first.device}`]);
  expectRefusal(await b.tryStart({}, [`disk.img=${second.device}`]), 1, /--generation-dir/);
});

test.each([
  ['a different image', false],
  ['a copy with its record', true],
])('%s under the same name is not mirrored, and not harmed', async (_, withRecord) => {
  const { box, a, b } = await twoNodes();
  await a.start();
  await b.start({}, [box.image('unrelated.img', OLD)]);
  await mirroring(a, b);
  box.image('other.img', NEWER);
  if (withRecord) copyFileSync(box.path('disk.img.sdbc-generation'), box.path('other.img.sdbc-generation'));
  await b.mount.set('open', `disk.img=${box.path('other.img')}`);
  for (const node of [b, a]) await node.logs(/is a different image/);
  await writeAt(a.disk(), PATCH_AT, PATCH);
  await expectContent(box.path('disk.img'), NEW);
  await a.die();
  await expectContent(box.path('other.img'), NEWER);
});

test('two disks of one node cannot have copies of one record', async () => {
  const { box, a } = await twoNodes();
  await a.start();
  copyFileSync(box.path('disk.img.sdbc-generation'), box.path('copy.img.sdbc-generation'));
  await expectErrno(a.mount.set('open', box.image('copy.img', OLD)), 'EEXIST');
  expect(await a.mount.get('last-error')).toMatch(/copies of one generation record/);
});

test('a server that is restarted after a fence does not trust the lock that was kept for it', async () => {
  const { box, a, b } = await runningPair({ 'fence-command': 'true' });
  await writeUnflushed(a.mount);
  a.freeze();
  await b.owns();
  await writeAt(b.disk(), 0, NEWER);
  // Now only the record can tell the next server that the disk has gone.
  const thaw = b.freeze();
  await restartServer(a.mount);
  await a.standsBy();
  thaw();
  await mirroring(a, b);
  await b.owns();
  await expectContent(box.path('disk.img'), NEWER);
});

test('an owner that was taken for dead drops its outdated data, and stands by', async () => {
  const { box, a, b } = await runningPair({ 'fence-command': 'true' });
  await writePinned(a.mount);
  const thaw = a.freeze();
  await b.owns();
  await writeAt(b.disk(), 0, NEWER);
  thaw();
  await a.standsBy();
  await a.logs(/the peer has taken .* over/);
  await a.mount.set('dev/disk.img/faults', 'none');
  await waitFor('mirroring to resume', () => recordOf(box).dirtyAt?.includes(`at ${b.listen}`));
  await writeUnflushed(b.mount);
  await b.die();
  await a.owns();
  await expectContent(box.path('disk.img'), patched(NEWER, PATCH, PATCH_AT));
  expect(a.log + b.log).not.toMatch(/different image/);
});

test('an owner that has had to lock its image anew writes only if the record is still its own', async () => {
  const { box, a } = await twoNodes();
  const link = await sshfs(box, '-o', 'reconnect');
  const image = box.image('far/disk.img', OLD);
  await a.start({}, ['near/disk.img']);
  await writeAt(a.disk(), 0, OLD);

  // NFS stops only those descriptors of a client that was away which had a lock.
  const descriptors = await box.sh('find "/proc/$1/fd" -lname "*/near/disk.img" -perm -u+w', a.mount.pid);
  const isLocked = (path) => /^lock:/m.test(readFileSync(path.replace('/fd/', '/fdinfo/'), 'utf8'));
  expect(descriptors.trim().split('\n').map(isLocked)).toEqual([true, true]);

  await link.disconnect();
  const record = recordFileFor({ location: image, hasLocks: true }, {});
  const { holdId } = await record.read();
  await record.update((found) => ({ ...found, holdId: holdId + 1 }));
  const sector = NEWER.subarray(0, 512);
  await expectErrno(writeAt(a.disk(), 0, sector), 'EIO');
  await expectContent(image, OLD);

  await record.update((found) => ({ ...found, holdId }));
  await a.owns();
  await expectContent(image, patched(OLD, sector, 0));
});

test.each([
  ['raw', 'handle:1', false],
  ['qcow2', identityIn('qcow2', 'handle:1'), true],
])('a %s image whose lock is a lease: whether a takeover needs a fence', async (_, identity, needsFence) => {
  const info = { location: sandbox().path('disk.img'), identity, hasLocks: true, hasLeasedLocks: true };
  const disk = { label: 'the disk', info, storage: {} };
  const file = recordFileFor(info, {});
  const { id, holdId } = (await RecordHold.take(file, disk, { node: 'a', entries: [] })).record;
  const shared = new SharedDisk('disk.img', disk, file, id, { node: 'b' });
  const refusal = await shared.lockPolicy().then(
    () => undefined,
    (error) => error,
  );
  expect(refusal?.holdId).toBe(needsFence ? holdId : undefined);
  shared.fencedHoldId = holdId;
  expect(await shared.lockPolicy()).toMatchObject({ despiteLock: true });
});

test('a lock or a fence proves nothing against a node that has taken the disk since', async () => {
  const box = sandbox();
  const disk = { label: 'the disk', info: { location: box.path('disk.img'), hasLocks: true } };
  const file = recordFileFor(disk.info, {});
  const take = (node, proof) => RecordHold.take(file, disk, { node, entries: [], ...proof });
  const first = (await take('a')).record.holdId;
  const second = (await take('a')).record.holdId;
  await expectErrno(take('b', { fencedHoldId: first, lockedOutHoldId: first }), 'EBUSY');
  expect((await take('b', { lockedOutHoldId: second })).record.holder).toBe('b');
});

test('an owner that cannot start a new generation acknowledges no write alone', async () => {
  const { box, a, b } = await runningPair();
  const [record, away] = [box.path('disk.img.sdbc-generation'), box.path('away')];
  await writeAt(a.disk(), 0, OLD);
  renameSync(record, away);
  await b.die();
  await expectErrno(writeAt(a.disk(), 0, NEWER), 'EIO');
  await a.logs(/generation record .* has been removed/);
  renameSync(away, record);
  await writeAt(a.disk(), 0, NEWER);
  await expectContent(box.path('disk.img'), NEWER);
});
