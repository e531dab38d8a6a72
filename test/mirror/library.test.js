import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import { expect, test, vi } from 'vitest';
import { createSd, FORCED_WRTHRU, RDBUF } from '../../dist/index.js';
import { NEW, PATCH_AT, writeUnflushed } from '../crash/rig.js';
import { TlsNetwork } from '../../dist/mirror/tls.js';
import { holdImageLock } from '../../dist/os/lock.js';
import { expectBytes, expectErrno, MIB } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { HOST, KEY, mirroring, twoNodes } from './rig.js';

function libraryAt(box, port, peerPort, more) {
  const pair = { listen: { host: HOST, port }, peer: { host: HOST, port: peerPort }, key: KEY, ...more };
  const sd = createSd({ cacheBytes: 8 * MIB, safeStore: false, stateDir: box.path('state-library'), pair });
  box.defer(() => sd.shutdown());
  return sd;
}

test('a program hears that its peer is down, fences it, and has its data', async () => {
  const { box, a, b } = await twoNodes();
  const [down, fence] = [vi.fn(), vi.fn(async () => {})];
  const sd = libraryAt(box, b.port, a.port, { fence });
  sd.registerDown(down);
  await a.start();
  const cd = await sd.open(box.path('disk.img'));
  await waitFor('the disk to be known as the peer’s', () => sd.info(cd).state === 'peer');
  await expectErrno(sd.attach(cd), 'EBUSY');
  await mirroring(a);
  expect(sd.getNodeHint()).toBe(0);

  await writeUnflushed(a.mount);
  box.defer((await holdImageLock(box.path('disk.img'), false)).release);
  await a.die();
  await waitFor('the takeover', () => sd.info(cd).state === 'attached');
  expect([down.mock.calls.length, fence.mock.calls.length, sd.getNodeHint()]).toEqual([1, 1, FORCED_WRTHRU]);
  const buffer = await sd.allocBuf(cd, PATCH_AT / 512, 8, RDBUF);
  const read = Buffer.concat(buffer.vec);
  sd.freeBuf(buffer);
  expectBytes(read, NEW.subarray(PATCH_AT, PATCH_AT + 4096));
});

test('shutdown passes a program’s disks to its peer, and frees its port', async () => {
  const { box, a, b } = await twoNodes();
  const path = box.path('disk.img');
  const [first, second] = [libraryAt(box, a.port, b.port), libraryAt(box, b.port, a.port)];
  await first.attach(await first.open(path));
  const cd = await second.open(path);
  await waitFor('the pair', () => second.info(cd).state === 'peer');
  await expectErrno(libraryAt(box, a.port, b.port).open(path), 'EADDRINUSE');
  await first.shutdown();
  await waitFor('the takeover', () => second.info(cd).state === 'attached');
  expect(await libraryAt(box, a.port, b.port).open(path)).toBe(0);
});

test.each([{ key: 'short' }, { key: undefined }, { peer: 'b:7400' }, { listen: undefined }, { fence: 'reboot' }])(
  'a pair with %o is refused',
  (wrong) => {
    const pair = { listen: { host: HOST, port: 1 }, peer: { host: HOST, port: 2 }, key: KEY, ...wrong };
    expect(() => createSd({ pair })).toThrow(expect.objectContaining({ code: 'EINVAL' }));
  },
);

test('a node of the first release, which takes a key as it is, connects in both directions', async () => {
  const { box, a, b } = await twoNodes();
  const [ours, theirs] = [a, b].map(({ port }) => ({ host: HOST, port }));
  const key = Buffer.from(`\ufeff${KEY}\r\n`, 'utf16le');
  const psk = createHash('sha256').update(key).digest();
  const suite = { ciphers: 'ECDHE-PSK-CHACHA20-POLY1305', minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' };
  const network = new TlsNetwork(ours, theirs, key);
  const server = createServer({ ...suite, pskCallback: (_, identity) => (identity === 'sdbc' ? psk : null) });
  box.defer(() => [network, server].forEach((listener) => listener.close()));
  server.on('secureConnection', (socket) => socket.on('error', () => {}).resume());
  await once(server.listen(theirs), 'listening');
  await network.listen((connection) => connection.listen(vi.fn(), vi.fn()), vi.fn());

  (await new Promise((resolve, reject) => network.dial(resolve, reject))).close();
  const pskCallback = () => ({ psk, identity: 'sdbc' });
  const socket = connect({ ...suite, ...ours, pskCallback, checkServerIdentity: () => undefined });
  await once(socket, 'secureConnect');
  socket.destroy();
});
