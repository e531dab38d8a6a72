// Buffered, mapped and direct users reach the same bytes through a partition and through its disk.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const SEED = process.env.SDBC_SEED ?? '1';
const OPERATIONS = process.env.SDBC_OPERATIONS ?? '600';
const WORKER = join(import.meta.dirname, '../fuse/shared-disk.py');
const SECTORS = 256;

async function share(transport, startSector, meanwhile) {
  const box = sandbox(transport);
  const image = box.image('disk.img', Buffer.alloc(512 << 10, 0xaa));
  await box.sh('echo "$1" | sfdisk -q disk.img', `${startSector},${SECTORS}`);
  const expected = readFileSync(image);
  const mount = await box.mount('--partitions', 'disk.img', 'mnt');
  Object.assign(box.env, { WHOLE_DISK: mount.disk(), PARTITION_START: String(startSector * 512) });
  const holes = transport.sparseCalls ? ['holes'] : [];
  const { child, done } = box.start(['python3', WORKER, mount.disk('disk.img.p1'), SEED, OPERATIONS, ...holes]);
  await meanwhile?.(mount, () => Promise.race([once(child.stdout, 'data'), done]));
  child.stdin.end();
  expect(await done).toMatchObject({ status: 0, stderr: '' });
  await box.unmount();
  expected.set(readFileSync(box.path('model')), startSector * 512);
  expect(readFileSync(image).equals(expected)).toBe(true);
}

test.each([
  ['kernel', 64],
  ['fuse-native', 63],
  ['fuse-napi', 64],
])('%s: every read gives what was last written, with the partition at sector %i', (name, startSector) =>
  share(
    transports.find((transport) => transport.name === name),
    startSector,
  ),
);

test('and so it does while servers are killed', () =>
  share(transports[0], 63, async (mount, progress) => {
    for (let kills = 0; kills < 3; kills++) {
      await progress();
      const { pid } = JSON.parse(await mount.get('status'));
      await progress();
      process.kill(pid, 'SIGKILL');
    }
  }));
