// The page cache's owner and its helpers, with no kernel.
import fc from 'fast-check';
import { closeSync, constants, fstatSync, writeSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DiskFile } from '../../src/fs/disk-file.js';
import { HANDLE_TABLE_BYTES, HandleTable, mapHandleTable } from '../../src/fs/handle-table.js';
import { Extents } from '../../src/fs/extents.js';
import { PageCache } from '../../src/fuse/page-cache.js';
import { TruncatingOpens } from '../../src/fuse/truncating-opens.js';
import { IoVector } from '../../src/os/io-vector.js';
import { addressOf, copyMemory } from '../../src/os/memory.js';
import { createSharedMemory } from '../../src/os/process.js';
import { rig as diskRig } from '../sd/rig.js';
import { expectBytes, MIB } from '../support/bytes.js';

const { O_DIRECT, O_RDONLY, O_RDWR } = constants;
const NODE = 128;
const PAGE = 4096;
const turn = () => new Promise((resolve) => setImmediate(resolve));

test('extents hold exactly what was added and not removed', () => {
  const range = fc.tuple(fc.nat(20), fc.nat(20));
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.boolean(), range)), range, (changes, [from, to]) => {
      const extents = new Extents();
      const model = new Array(20).fill(false);
      for (const [adds, [start, end]] of changes) {
        extents[adds ? 'add' : 'remove'](start, end);
        model.fill(adds, start, end);
      }
      return extents.overlaps(from, to) === model.slice(from, to).includes(true);
    }),
    { numRuns: 3000 },
  );
});

test('too many extents lose their gaps, and nothing else', () => {
  const extents = new Extents();
  const starts = Array.from({ length: 1000 }, (_, index) => ((index * 7) % 1000) * 2);
  for (const start of starts) extents.add(start, start + 1);
  expect(starts.every((start) => extents.overlaps(start, start + 1))).toBe(true);
});

describe('drops', () => {
  function rig({ resumed = false, write = async () => 0, aliases } = {}) {
    const drops = [];
    const timers = [];
    const kernel = {
      pageBytes: PAGE,
      directHandles: 'some',
      dropsRanges: true,
      drop: (_, start, end, lane) => new Promise((finish, fail) => drops.push({ start, end, lane, finish, fail })),
      prepareToDrop: async () => {},
    };
    const clock = { after: (_, action) => timers.push(action) && { cancel() {} } };
    const fs = { connect() {}, isDisk: () => true, writeNow: () => true, write, aliases };
    const cache = new PageCache(fs, kernel, clock, resumed);
    return {
      cache,
      kernel,
      drops,
      timers,
      open: (handle, flags) => cache.opened(NODE, { handle, generated: false }, flags),
    };
  }
  const transfer = (handle, thread, more) => ({ node: NODE, handle, thread, offset: 0, lengthBytes: PAGE, ...more });
  const direct = transfer(2, 20, { isDirect: true });
  const data = new Uint8Array(PAGE);

  test('a single thread pays nothing, nor do direct users', () => {
    const { cache, open } = rig();
    expect(open(2, O_RDWR | O_DIRECT)).toEqual({ direct: true, keepPages: false });
    cache.reading(direct);
    expect(cache.writeNow(direct, 0)).toBe(true);
    expect(open(1, O_RDWR)).toEqual({ direct: false, keepPages: false });
    cache.reading(transfer(1, 10));
    expect(cache.writeNow(transfer(1, 10), 0)).toBe(true);
    cache.reading(transfer(1, 11));
    expect(cache.writeNow(transfer(1, 10), 0)).toBe(false);
    expect(open(3, O_RDONLY).keepPages).toBe(true);
  });

  test('after a restart nothing is acknowledged until one drop of everything has worked', async () => {
    const { cache, drops } = rig({ resumed: true });
    expect(cache.writeNow(direct, 0)).toBe(false);
    const failing = cache.write(direct, data, false);
    await turn();
    drops[0].fail(new Error('no helper'));
    await expect(failing).rejects.toThrow('no helper');

    let answered = 0;
    for (let count = 0; count < 3; count++) void cache.write(direct, data, false).then(() => answered++);
    await turn();
    expect([answered, drops.length, drops[1].start, drops[1].end]).toEqual([0, 2, 0, Infinity]);
    drops[1].finish();
    await turn();
    expect([answered, cache.writeNow(direct, 0)]).toEqual([3, true]);
  });

  test('after a drop for an alias, unknown threads that share a handle are not taken for one', async () => {
    const { cache, drops, open } = rig({
      aliases: new Map([[256, [{ node: NODE, startBytes: 0, lengthBytes: PAGE }]]]),
    });
    const own = transfer(1, 0);
    open(1, O_RDWR);
    cache.reading(own);
    const writing = cache.write({ ...direct, node: 256 }, data, false);
    drops[0].finish();
    await writing;
    cache.reading(own);
    expect(cache.writeNow(own, 0)).toBe(false);
  });

  test('nor after a drop of the file itself, which leads to one more and no further', async () => {
    const { cache, drops, open } = rig();
    const own = { ...transfer(1, 0), lengthBytes: PAGE };
    open(1, O_RDWR);
    cache.reading(own);
    const dropping = cache.dropNode(NODE);
    drops[0].finish();
    await dropping;
    cache.reading(own);
    expect(cache.writeNow(own, 0)).toBe(false);
    const writing = cache.write(own, new Uint8Array(PAGE), false);
    await expect.poll(() => drops.length).toBe(2);
    drops[1].finish();
    await writing;
    cache.reading(own);
    expect(cache.writeNow(own, 0)).toBe(true);
  });

  test('a direct write that fails drops its pages', async () => {
    const { cache, drops, open } = rig({ write: () => Promise.reject(new Error('part-way')) });
    open(1, O_RDONLY);
    cache.reading(transfer(1, 10));
    const writing = cache.write(direct, data, false);
    await turn();
    expect(drops).toMatchObject([{ start: 0, end: PAGE }]);
    drops[0].finish();
    await expect(writing).rejects.toThrow('part-way');
  });

  test('a buffered write waits for the pages before its last, and only so long for that', async () => {
    const { cache, kernel, drops, timers, open } = rig({ write: async (...args) => args[5](0, PAGE + 9) ?? 1 });
    open(1, O_RDWR);
    cache.reading(transfer(1, 10, { lengthBytes: 2 * PAGE }));
    const writing = cache.write(transfer(1, 10, { offset: PAGE + 9, lengthBytes: 1 }), data.subarray(0, 1), false);
    await turn();
    expect([drops, timers]).toMatchObject([[{ start: 0, end: PAGE, lane: 'buffered write' }], []]);
    drops[0].finish();
    await turn();
    expect(drops[1].lane).toBe('locked page');
    kernel.isOnlySlow = () => timers.length < 2;
    timers[0]();
    expect(await Promise.race([writing, turn()])).toBeUndefined();
    timers[1]();
    expect(await writing).toBe(1);
  });
});

describe('a truncation without a handle', () => {
  const opensIn = (memory) => new TruncatingOpens(new HandleTable(memory).recentOpens);

  test('is its own thread’s open, also for the next server', () => {
    const memory = new ArrayBuffer(HANDLE_TABLE_BYTES);
    const first = opensIn(memory);
    for (const [handle, thread] of [1, 1, 2, 3].entries()) first.opened(NODE, handle + 1, O_RDWR, thread);
    first.lookedAt(NODE, 3);
    const next = opensIn(memory);
    expect([1, 2, 3, 4, 0].map((thread) => next.handleFor(NODE, 0, thread))).toEqual([2, 3, 0, 0, 0]);
    expect([next.handleFor(NODE, 1, 1), next.handleFor(NODE * 2, 0, 1)]).toEqual([0, 0]);
  });

  test.each([
    ['a look', (opens) => opens.lookedAt(NODE, 0)],
    ['another open', (opens) => opens.opened(NODE, 2, O_RDWR, 0)],
  ])('of an unknown thread is asked for again after %s', (_, intervene) => {
    for (const wasOpen of [true, false]) {
      const opens = opensIn();
      opens.opened(NODE, 1, O_RDWR, 0);
      intervene(opens);
      expect(() => opens.handleFor(NODE, 0, 0)).toThrow(expect.objectContaining({ code: 'ESTALE' }));
      if (wasOpen) opens.opened(NODE, 3, O_RDWR, 0);
      opens.lookedAt(NODE, 0);
      expect(opens.handleFor(NODE, 0, 0)).toBe(wasOpen ? 3 : 0);
    }
  });
});

test('the smaller table of the released supervisor keeps its content, and grows', () => {
  const fd = createSharedMemory((1 + 4096 * 5) * 8);
  writeSync(fd, Float64Array.of(7, 7, NODE, 512, Infinity, 0), 0, 48, 0);
  const table = new HandleTable(mapHandleTable(fd));
  expect([table.newHandle(), table.truncationsOf(NODE).get(7).endOffset]).toEqual([8, 512]);
  table.pollers.set(8, [99]);
  expect([...new HandleTable(mapHandleTable(fd)).pollers.all.get(8)]).toEqual([99]);
  expect(fstatSync(fd).size).toBe(HANDLE_TABLE_BYTES);
  closeSync(fd);
});

// A mount without max_read, on a kernel with 64 KiB pages.
test.each(['cache', 'direct'])('the %s module answers a read of many MiB', async (module) => {
  const { sd, cd, original } = await diskRig({ module, cacheBytes: 64 * MIB, sizeBytes: 6 * MIB });
  const file = new DiskFile(NODE, sd, sd.disk(cd), new HandleTable());
  const [vector, bytes] = [new IoVector(), Buffer.alloc(5 * MIB)];
  const send = () => {
    for (let index = 0, at = 0; index < vector.count; at += vector.lengthAt(index++)) {
      copyMemory(addressOf(bytes) + at, vector.addressAt(index), vector.lengthAt(index));
    }
  };
  const reply = { begin: () => vector, send };
  if (!file.readNow(100, bytes.length, reply)) await file.read(100, bytes.length, reply);
  expectBytes(bytes, original.subarray(100, 100 + bytes.length));
});
