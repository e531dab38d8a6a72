import { truncateSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { NEW, OLD, PATCH, PATCH_BYTES, storesIn, writeUnflushed } from '../crash/rig.js';
import { expectContent, KIB, MIB, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { runningPair } from './rig.js';

test('a survivor refuses a shrunk image at every try, and takes over once it is whole', async () => {
  const { box, a, b } = await runningPair();
  await writeUnflushed(a.mount);
  // The peer's data would still fit.
  truncateSync(box.path('disk.img'), 600 * KIB);
  await a.die();
  await b.logs(new RegExp(`has shrunk.*${PATCH_BYTES} from the peer are saved`));
  await expect(b.mount.set('attach', 'disk.img')).rejects.toThrow();
  await sleep(2500);
  await expectContent(box.path('disk.img'), OLD.subarray(0, 600 * KIB));
  expect(storesIn(box.path('state-b/sdbc'))).toHaveLength(1);
  box.image('disk.img', OLD);
  await b.owns();
  await expectContent(b.disk(), NEW);
  expect(storesIn(box.path('state-b/sdbc'))).toEqual([]);
});

test('a replica that lies past the end outlives the survivor, for sdbc recover', async () => {
  const { box, a, b } = await runningPair();
  await box.sh('truncate -s 2M "$1"', a.disk());
  await a.mount.set('dev/disk.img/faults', 'hang');
  await writeAt(a.disk(), MIB, PATCH);
  truncateSync(box.path('disk.img'), MIB);
  await a.die();
  await b.logs(/has shrunk.*are saved/);
  await b.die();
  expectRefusal(await b.sdbc('recover', 'disk.img'), 1, /has shrunk/, /--apply/);
  truncateSync(box.path('disk.img'), MIB + PATCH.length);
  outputOf(await b.sdbc('recover', '--apply', 'disk.img'));
  await expectContent(box.path('disk.img'), Buffer.concat([OLD, PATCH]));
});
