// Buffered, mapped and direct users share one disk. SDBC_SEED picks other operations.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { byLength } from '../support/length.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const SEED = process.env.SDBC_SEED ?? '1';
const OPERATIONS = byLength({ short: 700, long: 2000 });
const WORKER = join(import.meta.dirname, 'shared-disk.py');

async function share(transport, operations, meanwhile) {
  const box = sandbox(transport);
  const image = box.image('disk.img', Buffer.alloc(512 << 10, 0xaa));
  const mount = await box.mount('disk.img', 'mnt');
  const holes = transport.sparseCalls ? ['holes'] : [];
  const { child, done } = box.start(['python3', WORKER, mount.disk(), SEED, String(operations), ...holes]);
  await meanwhile?.(mount, () => Promise.race([once(child.stdout, 'data'), done]));
  child.stdin.end();
  expect(await done).toMatchObject({ status: 0, stderr: '' });
  await box.unmount();
  expect(readFileSync(image).equals(readFileSync(box.path('model')))).toBe(true);
}

test.each(transports)('$name: every read gives what was last written', (transport) => share(transport, OPERATIONS));

test('and so it does while servers are killed', () =>
  share(transports[0], OPERATIONS, async (mount, progress) => {
    for (let kills = 0; kills < byLength({ short: 3, long: 6 }); kills++) {
      await progress();
      const { pid } = JSON.parse(await mount.get('status'));
      await progress();
      process.kill(pid, 'SIGKILL');
    }
  }));
