import fc from 'fast-check';
import { expect, test } from 'vitest';
import { serverError } from '../../src/storage/nbd/protocol.js';
import { negotiate } from '../../src/storage/nbd/handshake.js';
import { Cmd } from '../../src/storage/nbd/protocol.js';
import { Exchange, ReplyParser } from '../../src/storage/nbd/replies.js';
import { noise } from '../support/bytes.js';

const RUNS = { seed: 10809, numRuns: 1500 };
const OFFSET = 2 ** 40;
const LENGTH = 96;
const GUARD = 16;
const UNTOUCHED = 0xee;
const CONTEXT = 7;
const [READ, STATUS, WRITE] = [1, 2, 3];
const content = noise(LENGTH);

const number = (width) => (value) => Buffer.from(value.toString(16).padStart(width * 2, '0'), 'hex');
const [u16, u32, u64] = [2, 4, 8].map(number);
const join = (...parts) => Buffer.concat(parts);
const simple = (cookie, errno, ...data) => join(u32(0x67446698), u32(errno), u64(cookie), ...data);
const chunk = (cookie, done, type, ...body) =>
  join(u32(0x668e33ef), u16(done), u16(type), u64(cookie), u32(join(...body).length), ...body);
const dataChunk = (from, to, done = 0) => chunk(READ, done, 1, u64(OFFSET + from), content.subarray(from, to));

/** Feeds a stream, in pieces of the given sizes, to a parser that awaits a read, a status and a write. */
function parse(stream, sizes = [stream.length]) {
  const memory = Buffer.alloc(LENGTH + 2 * GUARD, UNTOUCHED);
  const data = memory.subarray(GUARD, -GUARD);
  const exchange = (type, segments) => new Exchange({ type, offsetBytes: OFFSET, lengthBytes: LENGTH }, segments);
  const read = exchange(Cmd.READ, [data.subarray(0, 10), data.subarray(10, 64), data.subarray(64)]);
  const status = exchange(Cmd.BLOCK_STATUS, []);
  const write = exchange(Cmd.WRITE, [memory.subarray(0, GUARD)]);
  const ended = [];
  const pending = new Map([read, status, write].map((each, index) => [index + 1, each]));
  const parser = new ReplyParser(pending, CONTEXT, (each) => ended.push(each));
  let error;
  try {
    for (let at = 0, index = 0; at < stream.length; index++) {
      const piece = stream.subarray(at, (at += sizes[index % sizes.length]));
      parser.push(join(piece, Buffer.alloc(8, 1)), piece.length);
    }
  } catch (thrown) {
    error = thrown;
  }
  const guards = join(memory.subarray(0, GUARD), memory.subarray(-GUARD));
  return { read, status, write, ended, error, data, guards };
}

const pieceSizes = fc.array(fc.integer({ min: 1, max: 70 }), { minLength: 1 });

/** A lawful answer to all three: the read in any cuts and order, with holes, among the other replies. */
const lawful = fc.uniqueArray(fc.integer({ min: 1, max: LENGTH - 1 }), { maxLength: 5 }).chain((cuts) => {
  const edges = [0, ...cuts.sort((a, b) => a - b), LENGTH];
  const expected = Buffer.from(content);
  const parts = edges.slice(1).map((to, index) => {
    const from = edges[index];
    if (to % 5 !== 0) return dataChunk(from, to);
    expected.fill(0, from, to);
    return chunk(READ, 0, 2, u64(OFFSET + from), u32(to - from));
  });
  if (cuts.length === 0) return fc.constant({ expected, stream: simple(READ, 0, content), count: 1 });
  parts.push(chunk(STATUS, 1, 5, u32(CONTEXT), u32(512), u32(3)), simple(WRITE, 0));
  return fc
    .shuffledSubarray(parts, { minLength: parts.length })
    .map((shuffled) => ({ expected, stream: join(...shuffled, chunk(READ, 1, 0)), count: 3 }));
});

const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.nat(6))), { minLength: 1, maxLength: 3 });

function damaged(stream, changes) {
  const copy = Buffer.from(stream);
  for (const [at, byte] of changes) copy[at % copy.length] = byte;
  return copy;
}

test('lawful replies give the same result however they are cut and ordered', () => {
  fc.assert(
    fc.property(lawful, pieceSizes, ({ stream, expected, count }, sizes) => {
      const { data, ended, error, status } = parse(stream, sizes);
      expect([error, ended.length, data.equals(expected)]).toEqual([undefined, count, true]);
      if (count === 3) expect(status.extent).toEqual({ mapped: false, lengthBytes: LENGTH });
    }),
    RUNS,
  );
});

test('damaged replies are refused or harmless, and never leave a good read unfilled', () => {
  let refusals = 0;
  fc.assert(
    fc.property(lawful, damage, pieceSizes, ({ stream }, changes, sizes) => {
      const bad = damaged(stream, changes);
      const { read, ended, error, data, guards } = parse(bad, sizes);
      if (error) refusals++;
      expect(error?.code ?? 'EPROTO').toBe('EPROTO');
      expect(guards.every((byte) => byte === UNTOUCHED)).toBe(true);
      expect(new Set(ended).size).toBe(ended.length);
      const untouched = (bytes) => bytes.filter((byte) => byte === UNTOUCHED).length;
      if (ended.includes(read) && read.errno === 0) expect(untouched(data)).toBeLessThanOrEqual(untouched(bad));
    }),
    RUNS,
  );
  expect(refusals).toBeGreaterThan(RUNS.numRuns / 4);
});

test.each([
  ['an unknown cookie', simple(9, 0)],
  ['a second answer', join(simple(WRITE, 0), simple(WRITE, 0))],
  ['a gap', join(dataChunk(0, 40), dataChunk(41, LENGTH, 1))],
  ['an overlap that hides a gap', join(dataChunk(0, 48), dataChunk(0, 48, 1))],
  ['data before the range', chunk(READ, 1, 1, u64(OFFSET - 1), content)],
  ['a hole past the range', chunk(READ, 1, 2, u64(OFFSET), u32(LENGTH + 1))],
  ['data for a write', chunk(WRITE, 1, 1, u64(OFFSET), content)],
  ['an empty extent', chunk(STATUS, 1, 5, u32(CONTEXT), u32(0), u32(0))],
  ['a status with no extent', simple(STATUS, 0)],
  ['an error that is none', chunk(WRITE, 1, 0x8001, u32(0), u16(0))],
  ['an unknown chunk', chunk(READ, 1, 77)],
])('%s is a violation', (_, stream) => {
  expect(parse(stream).error).toMatchObject({ code: 'EPROTO' });
});

test('an error chunk of any type and length fails only its command, in words fit for one line', () => {
  const words = Buffer.from(`disk\nfull${'!'.repeat(2000)}`);
  const failure = chunk(READ, 0, 0x8123, u32(28), u16(words.length), words);
  const { read, write, ended } = parse(join(failure, dataChunk(0, 8, 1), simple(WRITE, 0)), [7]);
  expect([read.errno, write.errno, ended.length]).toEqual([28, 0, 2]);
  expect(read.words).toMatch(/^disk full!{1,200}$/);
});

test('an error that the specification does not list is EINVAL', () => {
  expect([5, 75, 2, 122].map((errno) => serverError(errno, '').code)).toEqual(['EIO', 'EOVERFLOW', 'EINVAL', 'EINVAL']);
});

test('a damaged handshake gives facts or an errno, never a crash', async () => {
  const reply = (option, type, ...body) =>
    join(u64(0x3e889045565a9), u32(option), u32(type), u32(join(...body).length), ...body);
  const good = join(
    Buffer.from('NBDMAGICIHAVEOPT\0\x03'),
    reply(8, 1),
    reply(10, 4, u32(CONTEXT), Buffer.from('base:allocation')),
    reply(10, 1),
    reply(7, 3, u16(0), u64(OFFSET), u16(13)),
    reply(7, 3, u16(3), u32(512), u32(4096), u32(65536)),
    reply(7, 1),
  );
  const shake = (stream) => {
    let at = 0;
    const take = async (count) => {
      if (at + count > stream.length) throw Object.assign(new Error('hung up'), { name: 'SdbcError' });
      return stream.subarray(at, (at += count));
    };
    return negotiate({ take, send() {} }, '');
  };
  expect(await shake(good)).toEqual({
    sizeBytes: OFFSET,
    flags: 13,
    minBlockBytes: 512,
    maxPayloadBytes: 65536,
    allocationContext: CONTEXT,
  });
  const survives = (changes) =>
    shake(damaged(good, changes)).then(
      (facts) => facts.sizeBytes >= 0,
      (error) => error.name === 'SdbcError',
    );
  await fc.assert(fc.asyncProperty(damage, survives), RUNS);
});
