import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { NbdMedium } from '../../dist/storage/nbd/nbd-medium.js';
import { servePrivately } from '../../dist/storage/nbd/private-server.js';
import { QemuNbd } from '../../dist/storage/qemu/qemu-nbd.js';
import { before, boxWith } from '../formats/rig.js';
import { MIB, noise } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

/** Holds its caller to the rules of a Medium. */
async function served(bytes, extras) {
  const limits = { sectorBytes: 4096, maxTransferBytes: 65536, maxSegments: 1, maxConcurrent: 4 };
  const medium = {
    ...{ sizeBytes: bytes.length, readOnly: true, limits, ...extras },
    async read(at, [into]) {
      await medium.beforeRead?.();
      const isWhole = at % 4096 === 0 && (into.length % 4096 === 0 || at + into.length === bytes.length);
      if (!isWhole || into.length > 65536 || bytes.copy(into, 0, at) !== into.length) throw new Error('a bad range');
    },
  };
  const server = await servePrivately(medium);
  onTestFinished(() => server.close());
  return { medium, socket: server.socket };
}

async function read(medium, at, lengthBytes) {
  const data = Buffer.alloc(lengthBytes);
  await medium.read(at, [data]);
  return data;
}

test('qemu gets every byte, the holes, and zeros up to a whole sector', async () => {
  const box = sandbox();
  const bytes = noise(MIB + 700).fill(0, 0, 10_000);
  const extent = async (at) => ({ mapped: at >= 10_000, lengthBytes: (at < 10_000 ? 10_000 : bytes.length) - at });
  const uri = `nbd+unix:///?socket=${(await served(bytes, { extent })).socket}`;
  const map = JSON.parse(
    await box.sh('qemu-img convert -f raw "$1" copy; qemu-img map -f raw --output=json "$1"', uri),
  );
  expect(readFileSync(box.path('copy')).equals(Buffer.concat([bytes, Buffer.alloc(324)]))).toBe(true);
  expect(map.map(({ start, zero }) => [start, zero])).toEqual([
    [0, true],
    [8192, false],
  ]);
});

test('an image behind a socket opens no backing file, fails with its medium, and closes while reads hang', async () => {
  const box = await boxWith('qcow2', 'disk.qcow2', '-c');
  await box.sh('qemu-img rebase -u -F raw -b "$1" disk.qcow2', box.image('other.raw', noise(8 * MIB, 5)));
  const { medium, socket } = await served(readFileSync(box.path('disk.qcow2')));
  const qemu = new QemuNbd(async () => ({
    source: 'a name',
    format: 'qcow2',
    readOnly: true,
    socket,
    backing: 'none',
  }));
  const disk = await NbdMedium.open(qemu);
  medium.beforeRead = () => Promise.reject(new Error('away'));
  await expect(read(disk, 0, 4096)).rejects.toMatchObject({ code: 'EIO' });
  medium.beforeRead = undefined;
  expect((await read(disk, 0, 2 * MIB)).equals(before.subarray(0, 2 * MIB))).toBe(true);

  medium.beforeRead = () => new Promise((_, reject) => (medium.cancel = reject));
  const hung = read(disk, 0, 4096).catch((error) => error.code);
  await waitFor('the read to arrive', () => medium.cancel);
  disk.cancel();
  await qemu.close();
  await disk.close();
  expect(await hung).toBe('ECANCELED');
});

test('a socket takes the place of the backing file that a header names', async () => {
  const box = sandbox();
  await box.sh('qemu-img create -f qcow2 -u -F raw -b /nowhere top.qcow2 8M');
  const [top, backing] = [await served(readFileSync(box.path('top.qcow2'))), await served(before)];
  const image = { source: 'top', format: 'qcow2', readOnly: true, socket: top.socket };
  const disk = await NbdMedium.open(new QemuNbd(async () => ({ ...image, backing: { socket: backing.socket } })));
  onTestFinished(() => disk.close());
  expect((await read(disk, 512, MIB)).equals(before.subarray(512, MIB + 512))).toBe(true);
});
