import { renameSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { dice, NEW, OLD, PATCH, PATCH_AT, restartServer, storesIn, writeUnflushed } from '../crash/rig.js';
import { expectBytes, expectContent, KIB, MIB, noise, patched, withFile, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { mirroring, NEWER, recordOf, runningPair, startBoth, twoNodes, watchEvents } from './rig.js';

test.each([
  ['its own stores', 1, { shared: false }, '8M', '8M'],
  ['shared stores', 2, { shared: true }, '8M', '8M'],
  ['a smaller cache', 3, {}, '32M', '512K'],
])('a survivor with %s has every write that the dead owner acknowledged', async (_, seed, layout, sizeA, sizeB) => {
  const { box, a, b } = await twoNodes(layout);
  const model = Buffer.alloc(16 * MIB);
  box.image('disk.img', model.length);
  await a.start({ 'cache-size': sizeA });
  await b.start({ 'cache-size': sizeB });
  await mirroring(a, b);
  await a.mount.set('dev/disk.img/faults', 'delay 20');

  const roll = dice(seed);
  const unanswered = new Map();
  let count = 0;
  // Each writer has a quarter of the disk.
  const writer = (quarter) =>
    withFile(a.disk(), 'r+', async (file) => {
      for (;;) {
        const data = noise(512 * (1 + roll(64)), ++count % 256);
        const offset = quarter * 4 * MIB + 512 * roll((4 * MIB - 32 * KIB) / 512);
        unanswered.set(offset, data);
        const { bytesWritten } = await file.write(data, 0, data.length, offset);
        model.set(data.subarray(0, bytesWritten), offset);
        if (bytesWritten === data.length) unanswered.delete(offset);
      }
    }).catch((error) => error.code);
  const writers = Promise.all([0, 1, 2, 3].map(writer));
  await waitFor('the load', () => count > 600);
  await a.die();
  for (const code of await writers) expect(code).toBeOneOf(['ENOTCONN', 'ECONNABORTED']);

  await b.owns();
  await b.logs(/recovered \d{5,} bytes from the peer/);
  expect(a.log + b.log).not.toMatch(/cannot pair/);
  const served = await readFile(b.disk());
  for (const [offset, data] of unanswered) {
    for (let at = 0; at < data.length; at += 512) {
      const sector = data.subarray(at, at + 512);
      if (sector.equals(served.subarray(offset + at, offset + at + 512))) model.set(sector, offset + at);
    }
  }
  expectBytes(served, model);
  await b.stop();
  await expectContent(box.path('disk.img'), model);
});

test('a write waits for a stopped peer; once written on alone, the old replica is never replayed', async () => {
  const { box, a, b } = await runningPair();
  await a.mount.set('dev/disk.img/faults', 'delay 100');
  await writeAt(a.disk(), PATCH_AT, PATCH);
  const { generation } = recordOf(box);
  const thaw = b.freeze();
  await writeAt(a.disk(), 0, NEWER.subarray(0, 512));
  // The answer came only after the peer was given up, with the write on the image.
  expect(recordOf(box).generation).not.toBe(generation);
  await expectContent(box.path('disk.img'), patched(NEW, NEWER.subarray(0, 512), 0));
  expect([await a.mount.get('peer'), await a.mount.get('hints')]).toEqual(['down', 'forced-wrthru']);

  await writeAt(a.disk(), 0, NEWER);
  await a.die();
  thaw();
  await b.owns();
  await expectContent(b.disk(), NEWER);
});

test('a dead node that returns with its safe store leaves newer data alone, and can take its disk back', async () => {
  const { box, a, b } = await runningPair();
  await writeUnflushed(a.mount);
  await a.kill();
  await b.owns();
  await expectContent(b.disk(), NEW);
  await writeAt(b.disk(), 0, NEWER);
  await b.stop();

  expect(storesIn(a.home.SDBC_STORE_DIR)).toHaveLength(1);
  await a.start();
  await a.logs(/the pair has written newer data since/);
  await expectContent(a.disk(), NEWER);
  await expectContent(box.path('disk.img'), NEWER);
});

test('a clean shutdown passes the disks on, and write-back resumes when the node is back', async () => {
  const { box, a, b } = await runningPair();
  await b.standsBy();
  expect(await b.mount.get('hints')).toBe('none');
  const eventsUntil = await watchEvents(b);
  await writeAt(a.disk(), PATCH_AT, PATCH);
  await box.sh('truncate -s 2M a/disk.img');
  await a.stop();
  await b.owns();
  await expectContent(b.disk(), Buffer.concat([NEW, Buffer.alloc(MIB)]));
  expect([await b.mount.get('peer'), await b.mount.get('hints')]).toEqual(['down', 'forced-wrthru']);

  await a.start();
  await a.standsBy();
  await mirroring(a, b);
  expect(await eventsUntil('node-up')).toEqual(['node-down', 'attached', 'node-up']);
  expect(await b.mount.get('hints')).toBe('none');
  await writeUnflushed(b.mount, 'disk.img', NEWER);
  await b.die();
  await a.owns();
  await expectContent(a.disk(), patched(Buffer.concat([NEW, Buffer.alloc(MIB)]), NEWER, PATCH_AT));
});

test('access during recovery waits for the recovered data', async () => {
  const { a, b } = await runningPair();
  await writeUnflushed(a.mount);
  await b.mount.set('dev/disk.img/faults', 'hang');
  await a.die();
  await b.shows('peer', 'recovering');
  const read = readFile(b.disk());
  expect(await Promise.race([read, sleep(200, 'waiting')])).toBe('waiting');
  await b.mount.set('dev/disk.img/faults', 'none');
  expectBytes(await read, NEW);
});

test('a supervised restart of either node causes no takeover, and mirroring resumes', async () => {
  const { a, b } = await runningPair();
  for (const node of [a, b]) {
    await writeAt(a.disk(), 0, node === a ? NEWER : OLD);
    await restartServer(node.mount);
    await mirroring(a, b);
    await a.owns();
    await b.standsBy();
    await expectContent(a.disk(), node === a ? NEWER : OLD);
  }
  expect(b.log).not.toMatch(/took over/);
  await writeAt(a.disk(), 0, OLD);
  await a.mount.set('flush', '1');
  await writeUnflushed(a.mount);
  await a.die();
  await b.owns();
  await expectContent(b.disk(), NEW);
});

test('holes and the direct module are not undone by the replica', async () => {
  const { box, a, b } = await runningPair();
  await writeAt(a.disk(), 0, NEWER);
  await a.mount.set('module', 'direct');
  await writeAt(a.disk(), 0, OLD);
  await a.mount.set('module', 'cache');
  await writeAt(a.disk(), PATCH_AT, PATCH);
  await box.sh('fallocate --punch-hole --offset 256K --length 64K a/disk.img');
  await b.mount.set('module', 'direct');
  await a.die();
  await b.owns();
  await expectContent(b.disk(), patched(NEW, Buffer.alloc(64 * KIB), 256 * KIB));
});

test('the data of a dead owner never lands on an image that has replaced its own', async () => {
  const { box, a, b } = await runningPair();
  await writeUnflushed(a.mount);
  renameSync(box.path('disk.img'), box.path('old.img'));
  box.image('disk.img', NEWER);
  await a.die();
  await b.logs(/has been replaced since the peer attached it/);
  await expectContent(box.path('disk.img'), NEWER);
  renameSync(box.path('old.img'), box.path('disk.img'));
  await b.owns();
  await expectContent(b.disk(), NEW);
});

test('after both nodes are killed, only the one with the data may use the image without its pair', async () => {
  const nodes = await twoNodes();
  const { box, a, b } = nodes;
  await startBoth(nodes);
  await writeUnflushed(a.mount);
  a.freeze();
  await b.kill();
  await a.kill();
  expectRefusal(await b.sdbc('mount', 'disk.img', 'plain'), 1, /other node may hold acknowledged writes/, /--discard/);
  expectRefusal(await b.sdbc('recover', 'disk.img'), 1, /other node may hold acknowledged writes/);
  outputOf(await a.sdbc('recover', 'disk.img'));
  await expectContent(box.path('disk.img'), NEW);
  outputOf(await b.sdbc('mount', '--cache-size=1M', 'disk.img', 'plain'));
  await expectContent((await box.adopt('plain')).disk(), NEW);
});

test('writes that died with both nodes are given up only when the user says so', async () => {
  const { a, b } = await runningPair();
  await writeUnflushed(a.mount);
  a.freeze();
  await b.die();
  await a.die();
  await b.start();
  await b.standsBy();
  outputOf(await b.sdbc('recover', '--discard', 'disk.img'));
  await b.owns();
  await expectContent(b.disk(), OLD);
});

test('a pair whose nodes have both lost their memory goes on once both are back', async () => {
  const nodes = await runningPair();
  const { a, b } = nodes;
  await writeUnflushed(a.mount);
  a.freeze();
  await b.die();
  await a.die();
  await startBoth(nodes);
  await a.owns();
  await b.standsBy();
  await expectContent(a.disk(), OLD);
});
