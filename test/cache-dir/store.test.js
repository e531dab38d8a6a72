import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../dist/os/clock.js';
import { systemFiles } from '../../dist/os/local-files.js';
import { zeroStats } from '../../dist/sd/stats.js';
import { ChunkStore } from '../../dist/storage/cache-dir/chunk-store.js';
import { VersionRecord } from '../../dist/storage/cache-dir/record.js';
import { survey } from '../../dist/storage/cache-dir/survey.js';
import { sandbox } from '../support/sandbox.js';

const MIB = 2 ** 20;

/** A reader of an image of 1 TiB in which every byte of a block is that block's number. */
async function reader(path, more = {}) {
  const place = { files: systemFiles, clock: systemClock, path, ...more };
  const record =
    (await VersionRecord.find(place, 'sample', false)) ??
    (await VersionRecord.make(place, 'sample', false, Buffer.from('v1')));
  const stats = zeroStats();
  const user = { stats, imageBytes: () => 2 ** 40, mayFill: () => true, onTrouble() {}, onBroken() {} };
  const store = new ChunkStore(record, user);
  await store.open();
  onTestFinished(() => void store.close(false).then(() => record.close()));
  const contentOf = (offsetBytes, into) => {
    for (let at = 0; at < into.length; at += 4096) into.fill(((offsetBytes + at) / 4096) % 256, at, at + 4096);
    return into;
  };
  /** Resolves to the bytes fetched. */
  const read = async (offsetBytes, lengthBytes) => {
    let fetchedBytes = 0;
    const data = Buffer.alloc(lengthBytes, 0xee);
    await store.read(offsetBytes, [data], async (at, [into]) => void (fetchedBytes += contentOf(at, into).length));
    expect(data.equals(contentOf(offsetBytes, Buffer.alloc(lengthBytes)))).toBe(true);
    return fetchedBytes;
  };
  return { record, store, stats, read };
}

test('a directory of format version 1 is read, and its damaged block is fetched again', async () => {
  const box = sandbox();
  const sample = JSON.parse(readFileSync(new URL('version-1.json', import.meta.url), 'utf8'));
  mkdirSync(box.path('chunks'));
  for (const [name, text] of Object.entries(sample)) {
    const bytes = gunzipSync(Buffer.from(text, 'base64'));
    if (name.endsWith('.data')) bytes[65536 + 3 * 4096] ^= 1;
    writeFileSync(box.path('chunks', name), bytes);
  }
  const { record, store, read } = await reader(box.dir);
  expect(record.content.version.toString()).toBe('v1');
  expect(await read(16 * MIB, 3 * 4096)).toBe(0);
  expect(await read(16 * MIB, 4 * 4096)).toBe(4096);
  await store.flush();
  expect(await read(16 * MIB, 4 * 4096)).toBe(0);
});

test('a scan keeps to the bound beside a write log, and leaves what is used often', async () => {
  const box = sandbox();
  mkdirSync(box.path('logs'));
  writeFileSync(box.path('logs/a.log'), randomBytes(4 * MIB));
  const { store, stats, read } = await reader(box.dir, { sizeBytes: 16 * MIB });
  for (let round = 0; round < 3; round++) await read(5 * MIB, 2 * MIB).then(() => store.flush());
  for (let at = 7; at < 55; at++) {
    await read(at * MIB, MIB).then(() => store.filled());
    expect((await survey(systemFiles, box.dir)).totalBytes).toBeLessThanOrEqual(16 * MIB);
  }
  expect(stats.cacheDirEvictedBytes).toBeGreaterThan(32 * MIB);
  expect(await read(5 * MIB, 2 * MIB)).toBe(0);
  expect(await read(54 * MIB, MIB)).toBe(0);
  expect(readdirSync(box.path('logs'))).toEqual(['a.log']);
});

test('readers share what they fill, in more segments than memory holds', async () => {
  const box = sandbox();
  const readers = [await reader(box.dir), await reader(box.dir)];
  const offsets = Array.from({ length: 270 }, (_, index) => index * 16 * MIB);
  for (const [which, { read, store }] of readers.entries()) {
    for (const offset of offsets) await read(offset + (1 + which) * 4096, 4096);
    await store.flush();
  }
  const { read } = await reader(box.dir);
  for (const offset of offsets) expect(await read(offset + 4096, 8192)).toBe(0);
});

test('a directory that hangs is passed over', async () => {
  const box = sandbox();
  const first = await reader(box.dir);
  await first.read(0, MIB).then(() => first.store.flush());
  let hung = 0;
  const open = (path) => (path.endsWith('.data') ? new Promise(() => hung++) : systemFiles.open(path));
  const { read } = await reader(box.dir, { files: { ...systemFiles, open } });
  for (const at of [0, 32, 64]) expect(await read(at * MIB, MIB)).toBe(MIB);
  expect(hung).toBe(1);
});
