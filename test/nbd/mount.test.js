import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { expectBytes, expectContent, fsync, MIB, noise, patched, readAt, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { nbdkit, uriOf } from './servers.js';

const before = noise(4 * MIB);
const patch = noise(300_000, 1);
const after = patched(before, patch, 1_000_001);

async function mountedExport(...serverWords) {
  const box = sandbox();
  const image = box.image('disk.img', before);
  const server = await nbdkit(box, ...serverWords, 'file', 'disk.img');
  const mount = await box.mount('--faults', 'nbd+unix:///disk.img?socket=nbd.sock', 'mnt');
  return { box, image, server, mount };
}

test('what a killed NBD server had not flushed is written again, and hits are served meanwhile', async () => {
  // The cache filter holds writes back until a flush, so they die with the server.
  const { box, image, server, mount } = await mountedExport('--filter=cache');
  await writeAt(mount.disk(), 1_000_001, patch);
  await waitFor('the write to reach the server', async () => (await mount.stats()).diskWriteBytes > 0);
  await server.kill();
  await box.sh('dd if=mnt/disk.img of=hit bs=4096 skip=256 count=1 iflag=direct');
  await expectContent(box.path('hit'), after.subarray(MIB, MIB + 4096));
  await nbdkit(box, '--filter=cache', 'file', 'disk.img');
  const synced = () =>
    fsync(mount.disk()).then(
      () => true,
      () => false,
    );
  await waitFor('fsync to succeed', synced);
  await expectContent(image, after);
  await box.unmount();
});

test('a killed server is restarted over the export, and a killed mount is recovered to it', async () => {
  const { box, image, mount } = await mountedExport();
  await mount.set('dev/disk.img/faults', 'hang');
  await writeAt(mount.disk(), 4096, patch.subarray(0, 4096));
  process.kill(mount.pid, 'SIGKILL');
  const restarted = await box.adopt();
  expectBytes(await readAt(mount.disk(), 4096, 4096), patch.subarray(0, 4096));
  await restarted.kill();
  expect(outputOf(await box.sdbc('recover', uriOf(box, 'disk.img')))).toMatch(/recovered 4096 bytes/);
  await expectContent(image, patched(before, patch.subarray(0, 4096), 4096));
});

test('data for a server that has gone is kept, until it is discarded', async () => {
  const { box, server, mount } = await mountedExport();
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), 0, patch.subarray(0, 4096));
  await mount.kill();
  await server.kill();
  expectRefusal(await box.sdbc('recover', uriOf(box, 'disk.img')), 1, /that the server runs/);
  expect(outputOf(await box.sdbc('recover', '--discard', uriOf(box, 'disk.img')))).toMatch(/discarded/);
});

test('the open control file and the library take URIs', async () => {
  const box = sandbox();
  box.image('other.img', MIB);
  await nbdkit(box, 'pattern', '1M');
  const mount = await box.mount('other.img', 'mnt');
  for (let times = 0; times < 2; times++) await mount.set('open', `remote=${uriOf(box)}`);
  expect((await readAt(mount.disk('remote'), 4096, 8)).readBigUInt64BE()).toBe(4096n);
  await box.unmount();

  const { createSd } = await import('../../dist/index.js');
  const sd = createSd({ cacheBytes: MIB, safeStore: false, stateDir: box.path('state') });
  box.defer(() => sd.shutdown());
  const cd = await sd.open(uriOf(box));
  await sd.attach(cd);
  expect(sd.info(cd)).toMatchObject({ path: uriOf(box), sizeBytes: MIB, readOnly: true });
});

test('what cannot be mounted is refused in one line', async () => {
  const box = sandbox();
  const refused = async (words, ...expected) => expectRefusal(await box.sdbc('mount', ...words, 'mnt'), ...expected);
  await refused([uriOf(box)], 1, /nbd\.sock/, /that the server runs/);
  await refused(['nbd+unix:///?socket=nbd.sock&tls-hostname=a'], 2, /write nbds/);
  await refused(['--format', 'qcow2', uriOf(box)], 1, /leave --format out/);
  await refused(['nbd+unix:///?socket=mnt/s'], 1, /would hide/);
  const server = createServer((socket) => socket.on('error', () => {}).end('SSH-2.0-something\r\n'));
  await new Promise((resolve) => server.listen(box.path('nbd.sock'), resolve));
  box.defer(() => server.close());
  await refused([uriOf(box)], 1, /not an NBD server/);
  expect(box.isMounted()).toBe(false);
});
