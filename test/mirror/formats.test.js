// The samples are version 1 as it was released. Never make them anew: a new version gets samples of its own.
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeDisks, Frame } from '../../dist/mirror/frames.js';
import { Link } from '../../dist/mirror/link.js';
import { decodeRecord, encodeRecord } from '../../dist/mirror/record.js';
import { Replicas } from '../../dist/mirror/replicas.js';
import { SdbcError } from '../../dist/os/errors.js';
import { noise } from '../support/bytes.js';

const sample = (name) => readFileSync(new URL(`samples/${name}`, import.meta.url));
const STREAM = sample('link-v1.bin');
const ZEROS_STREAM = sample('link-v1-zeros.bin');
const RECORD_BYTES = sample('v1.sdbc-generation');
const RECORD = { id: 11, generation: 22, holdId: 33, holder: 'node-a', dirtyAt: 'node-a' };
const HELLO = { node: 'node-a', replicaBlocks: 64 };
const DISKS = [{ name: 'disk.img', id: 11, owned: true, generation: 0 }];
const PAGE = noise(4096);
const FUZZ = { seed: 1, numRuns: 2000 };

/** A link, and all that it has sent and understood. */
function endpoint(hello = HELLO) {
  const end = { sent: [], replicas: new Replicas(64) };
  const connection = { send: (bytes) => end.sent.push(bytes), listen: (onData) => (end.feed = onData), close() {} };
  end.link = new Link(connection, true, hello, {
    onHello: (_, theirs) => (end.hello = theirs),
    onFrame(_, type, body) {
      if (type === Frame.DISKS) end.disks = decodeDisks(body);
      else if (type === Frame.GOODBYE) end.left = true;
      else end.replicas.receive(type, body);
    },
    onClosed: (_, fault) => (end.fault = fault),
  });
  return end;
}

/** Versions of `bytes` with a few bytes changed, and perhaps cut short. */
function damaged(bytes, withinBytes) {
  const changes = fc.array(fc.tuple(fc.nat(withinBytes - 1), fc.nat(255)), { minLength: 1, maxLength: 4 });
  return fc
    .tuple(changes, fc.option(fc.integer({ min: 1, max: bytes.length }), { nil: undefined, freq: 2 }))
    .map(([edits, end]) => {
      const copy = Buffer.from(bytes);
      for (const [at, value] of edits) copy[at] = value;
      return copy.subarray(0, end);
    });
}

test('a link sends the sample', async () => {
  const { link, sent } = endpoint();
  link.announce(DISKS);
  link.begin(3, 11, 22);
  link.ready(3);
  link.ping();
  link.drop(3, 7, 0b1);
  link.put(3, 2 ** 36, 0b101, PAGE);
  link.drop(3, 2 ** 36, 0b1);
  link.goodbye();
  await Promise.resolve();
  expect(Buffer.concat(sent).toString('hex')).toBe(STREAM.toString('hex'));
});

test('a link understands the sample however it is cut up, and acknowledges it', async () => {
  const property = fc.asyncProperty(fc.array(fc.nat(STREAM.length), { maxLength: 60, size: 'max' }), async (cuts) => {
    const end = endpoint();
    [0, ...cuts.sort((a, b) => a - b)].forEach((from, index) => end.feed(STREAM.subarray(from, cuts[index])));
    expect([end.hello, end.disks, end.left, end.fault]).toEqual([HELLO, DISKS, true, undefined]);
    expect(end.replicas.generationOf(11)).toBe(22);
    const [{ block, mask, data }, ...more] = end.replicas.take(11).data().blocks;
    expect([block, mask, data.compare(PAGE, 1024, 1536, 1024, 1536), more]).toEqual([2 ** 36, 0b100, 0, []]);
    await Promise.resolve();
    expect(Buffer.concat(end.sent).subarray(-13).toString('hex')).toBe('09000000020000000000002240');
  });
  await fc.assert(property, { ...FUZZ, numRuns: 200 });
});

test('a link sends and understands the sample with zeroed ranges', async () => {
  const hello = { ...HELLO, takesZeros: true };
  const range = { fba: 2 ** 36, lengthFbas: 2 ** 33 };
  const { link, sent } = endpoint(hello);
  link.begin(3, 11, 22);
  link.ready(3);
  link.zero(3, { record: 1, fba: 5, lengthFbas: 9 });
  link.zero(3, { record: 4000, ...range });
  link.unzero(3, 1);
  await Promise.resolve();
  expect(Buffer.concat(sent).toString('hex')).toBe(ZEROS_STREAM.toString('hex'));
  const end = endpoint();
  end.feed(ZEROS_STREAM);
  expect([end.hello, end.replicas.take(11).data()]).toEqual([hello, { blocks: [], zeros: [range] }]);
});

test('a damaged stream ends the link only with a reason that names the fault', () => {
  const property = fc.property(
    fc.oneof(
      damaged(STREAM, 200),
      damaged(ZEROS_STREAM, ZEROS_STREAM.length),
      fc.uint8Array().map((value) => Buffer.from(value)),
    ),
    (bytes) => {
      const end = endpoint();
      end.feed(bytes);
      if (end.fault !== undefined) expect(end.fault).toMatch(/^it (sent|speaks) /);
    },
  );
  fc.assert(property, FUZZ);
});

test('a peer cannot make a node hold more than twice its cache', () => {
  const [sender, receiver] = [endpoint(), endpoint()];
  sender.link.begin(0, 11, 22);
  for (let block = 0; block < 1000; block++) sender.link.put(0, block, 0xff, PAGE);
  for (const bytes of sender.sent) receiver.feed(bytes);
  expect(receiver.fault).toMatch(/more dirty data than this node holds/);
});

test('the sample record is read and written', () => {
  expect(decodeRecord(RECORD_BYTES, 'record')).toEqual(RECORD);
  expect(encodeRecord(RECORD).toString()).toBe(RECORD_BYTES.toString());
  const newer = Buffer.from(RECORD_BYTES.toString().replace('"version":1', '"version":2'));
  expect(() => decodeRecord(newer, 'record')).toThrow(/format version 2, which needs a newer sdbc/);
});

test('a damaged record is refused, or reads as it was written', () => {
  const property = fc.property(
    fc.oneof(
      damaged(RECORD_BYTES, 130),
      fc.json().map((value) => Buffer.from(value)),
    ),
    (bytes) => {
      try {
        return JSON.stringify(decodeRecord(bytes, 'record')) === JSON.stringify(RECORD);
      } catch (error) {
        return error instanceof SdbcError;
      }
    },
  );
  fc.assert(property, FUZZ);
});
