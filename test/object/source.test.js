import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../dist/os/clock.js';
import { SdbcError } from '../../dist/os/errors.js';
import { lengthOf, scatter } from '../../dist/scsi/segments.js';
import { zeroStats } from '../../dist/sd/stats.js';
import { FetchAhead } from '../../dist/storage/object/fetch-ahead.js';
import { objectSource } from '../../dist/storage/object/object-source.js';
import { expectBytes, KIB, MIB, noise } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

/** It compresses to about a half. */
const DISK = Buffer.from(noise(4 * MIB, 1).toString('hex'));

function objectOf(name, bytes) {
  const object = {
    identity: `https://example.test/${name}`,
    names: [name],
    bytes,
    tag: 'a',
    requests: [],
    offsets: [],
    look: async () => ({ sizeBytes: object.bytes.length, tag: object.tag }),
    async read(version, offset, into) {
      if (version.tag !== object.tag) throw new SdbcError('ESTALE', 'it has changed');
      expect(offset + lengthOf(into)).toBeLessThanOrEqual(object.bytes.length);
      object.requests.push(lengthOf(into));
      object.offsets.push(offset);
      scatter(object.bytes.subarray(offset), into);
    },
    close: async () => {},
  };
  return object;
}

async function made(box, name, script) {
  box.image('raw', DISK);
  await box.sh(script, name);
  return objectOf(name, readFileSync(box.path(name)));
}

async function open(object, options, how = {}) {
  const source = objectSource(object, object.identity, { readOnly: true, ...options });
  const medium = await source.open(how);
  let closing;
  const close = () => (closing ??= medium.close());
  onTestFinished(close);
  const read = async (offset, length) => {
    const data = Buffer.alloc(length);
    await medium.read(offset, [data]);
    return data;
  };
  const readAll = async () => {
    const parts = [];
    for (let at = 0; at < medium.sizeBytes; at += MIB) parts.push(await read(at, Math.min(MIB, medium.sizeBytes - at)));
    return Buffer.concat(parts);
  };
  return { info: await source.describe(), read, readAll, close };
}

const COMPRESS = 'qemu-img convert -c -O qcow2 raw "$1"';
const KINDS = [
  ['a.img', 'head -c 5000001 raw > "$1"', DISK.subarray(0, 5000001)],
  ['a.qcow2', COMPRESS, DISK],
  ['a.vmdk', 'qemu-img convert -O vmdk -o subformat=streamOptimized raw "$1"', DISK],
];

test.each(KINDS)('%s is fetched once, and then works warm and offline', async (name, script, content) => {
  const box = sandbox();
  const object = await made(box, name, script);
  const cacheDir = { path: box.path('cache') };
  await expect(open(object, { cacheDir, offline: true })).rejects.toThrow(/has nothing of/);
  const first = await open(object, { cacheDir });
  expectBytes(await first.read(MIB, 512), content.subarray(MIB, MIB + 512));
  await first.close();

  const lacking = await open(object, { cacheDir, offline: true });
  expectBytes(await lacking.read(MIB, 512), content.subarray(MIB, MIB + 512));
  await expect(lacking.readAll()).rejects.toThrow(/cache directory lacks/);
  await lacking.close();

  const cold = await open(object, { cacheDir });
  expectBytes(await cold.readAll(), content);
  await cold.close();
  object.requests = [];
  for (const offline of [false, true]) {
    const warm = await open(object, { cacheDir, offline });
    expectBytes(await warm.readAll(), content);
    expect(warm.info.identity).toBe(cold.info.identity);
  }
  expect(object.requests).toEqual([]);
});

test.each(KINDS.slice(0, 2))('%s fails when it changes, and the next version starts cold', async (name, script) => {
  const box = sandbox();
  const object = await made(box, name, script);
  const options = { cacheDir: { path: box.path('cache') } };
  const lost = [];
  const old = await open(object, options, { guard: { lost: ({ code }) => lost.push(code) } });
  await old.read(0, 512);
  object.tag = 'b';
  await expect(old.readAll()).rejects.toMatchObject({ code: 'ESTALE' });
  expect(lost).toEqual(['ESTALE']);
  await old.close();

  await box.sh(`printf changed | dd of=raw conv=notrunc; ${script}`, name);
  object.bytes = readFileSync(box.path(name));
  const fresh = await open(object, options);
  expect((await fresh.read(0, 512)).toString('latin1', 0, 7)).toBe('changed');
  expect(fresh.info.identity).not.toBe(old.info.identity);
});

test.each([
  ['a.qcow2', 'qemu-img create -f qcow2 -F raw -b "$PWD/raw" "$1"'],
  ['a.qed', 'qemu-img create -f qed -F raw -b "$PWD/raw" "$1"'],
  ['a.qcow2', 'qemu-img convert -O qcow2 -o "data_file=$PWD/data" raw "$1"'],
  ['a.vmdk', 'qemu-img convert -O vmdk raw b.vmdk; qemu-img create -f vmdk -F vmdk -b "$PWD/b.vmdk" "$1"'],
])('%s that names a file is opened only if that is allowed: %s', async (name, script) => {
  const object = await made(sandbox(), name, script);
  await expect(open(object)).rejects.toThrow(/--allow-backing/);
  expectBytes(await (await open(object, { allowBacking: true })).readAll(), DISK);
});

test.each([
  ['a.qcow2', 'qemu-img create -f qcow2 -u -F raw -b "nbd+unix:///?socket=$PWD/none" "$1" 1M'],
  ['a.qcow', 'qemu-img create -f qcow -F raw -b raw "$1"'],
  ['a.vmdk', 'qemu-img convert -O vmdk -o subformat=monolithicFlat raw "$1"'],
])('%s that names something else is never opened: %s', async (name, script) => {
  await expect(open(await made(sandbox(), name, script), { allowBacking: true })).rejects.toThrow(/download it/);
});

test('qemu gets the header that was checked, whatever the server sends later', async () => {
  const box = sandbox();
  const forged = await made(box, 'b.qcow2', 'qemu-img convert -O qcow2 -o "data_file=$PWD/data" raw "$1"');
  const object = await made(box, 'a.qcow2', 'qemu-img create -f qcow2 "$1" 8M; truncate -r b.qcow2 "$1"');
  const source = objectSource(object, object.identity, { readOnly: true });
  await source.describe();
  object.bytes = Buffer.concat([forged.bytes.subarray(0, 64 * KIB), object.bytes.subarray(64 * KIB)]);
  const medium = await source.open({});
  const data = Buffer.alloc(512, 1);
  await medium.read(0, [data]).finally(() => medium.close());
  expectBytes(data, Buffer.alloc(512));
});

test('opening a qcow2 and reading its start takes its head and one request for all its tables', async () => {
  const object = await made(sandbox(), 'a.qcow2', COMPRESS);
  expectBytes(await (await open(object)).read(0, 512), DISK.subarray(0, 512));
  expect(object.requests.slice(0, 2)).toEqual([64 * KIB, 448 * KIB]);
  expect(object.offsets.slice(2).filter((offset) => offset < 512 * KIB)).toEqual([]);
});

test('what was fetched ahead and never read is in the cache directory too, and is stored once', async () => {
  const box = sandbox();
  const object = await made(box, 'a.qcow2', COMPRESS);
  const cacheDir = { path: box.path('cache') };
  const stats = zeroStats();
  const first = await open(object, { cacheDir }, { stats });
  await first.read(0, 512);
  await first.close();
  const fetchedBytes = object.requests.reduce((sum, bytes) => sum + bytes);
  expect(stats.cacheDirWriteBytes).toBeLessThanOrEqual(fetchedBytes);

  const offline = await open(object, { cacheDir, offline: true });
  expectBytes(await offline.read(64 * KIB, 64 * KIB), DISK.subarray(64 * KIB, 128 * KIB));
});

test('fetching ahead uses its memory again, but not while a read waits for it', async () => {
  const CHUNK_BYTES = 64 * KIB;
  const held = {};
  held.promise = new Promise((resolve) => (held.resolve = resolve));
  const memories = new Set();
  const fetch = async (offset, into) => {
    into.forEach((part, at) => {
      memories.add(part.buffer);
      part.writeUInt32BE(offset / CHUNK_BYTES + at);
    });
    if (offset === 2 * CHUNK_BYTES) await held.promise;
  };
  const ahead = new FetchAhead(fetch, 2 ** 30, systemClock);
  const numbersAt = async (first, count) => {
    const parts = Array.from({ length: count }, () => Buffer.allocUnsafe(CHUNK_BYTES));
    await ahead.read(first * CHUNK_BYTES, parts);
    return parts.map((part) => part.readUInt32BE());
  };
  await numbersAt(0, 1);
  const waiting = numbersAt(1, 2);
  for (let chunk = 100; chunk < 3000; chunk++) expect(await numbersAt(chunk, 1)).toEqual([chunk]);
  held.resolve();
  expect(await waiting).toEqual([1, 2]);
  expect(memories.size).toBeLessThan(1500);
});

test('fetching ahead gives the right bytes, and keeps no failure', async () => {
  const bytes = DISK.subarray(0, 3 * MIB + 77);
  const read = fc.record({
    at: fc.nat(bytes.length - 1),
    length: fc.integer({ min: 1, max: 300 * KIB }),
    fails: fc.boolean(),
  });
  const property = fc.asyncProperty(fc.array(read, { maxLength: 20 }), async (reads) => {
    let isFailing;
    const fetch = async (offset, into) => {
      if (isFailing) throw new Error('away');
      scatter(bytes.subarray(offset), into);
    };
    const ahead = new FetchAhead(fetch, bytes.length, systemClock);
    for (const { at, length, fails } of reads) {
      const data = Buffer.alloc(Math.min(length, bytes.length - at));
      isFailing = fails;
      if (fails) await ahead.read(at, [data]).catch(() => {});
      await new Promise(setImmediate);
      isFailing = false;
      await ahead.read(at, [data]);
      expectBytes(data, bytes.subarray(at, at + data.length));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 30 });
});
