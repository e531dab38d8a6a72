// Replies as the device gets them, with a plain file in its place.
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Replies } from '../../src/fuse/kernel/replies.js';
import { scratchDir } from '../sd/rig.js';
import { KIB, noise } from '../support/bytes.js';

function repliesToFile() {
  const path = join(scratchDir(), 'device');
  const fd = openSync(path, 'w');
  onTestFinished(() => closeSync(fd));
  function sent() {
    const all = [];
    for (let rest = readFileSync(path); rest.length > 0; rest = rest.subarray(rest.readUInt32LE(0))) {
      all.push([rest.readUInt32LE(8), rest.toString('hex', 16, rest.readUInt32LE(0))]);
    }
    return all;
  }
  return { replies: new Replies(fd, expect.unreachable), sent };
}

const id = (idLow) => ({ idLow, idHigh: 0 });

test('a held reply has the bytes of the moment at which it was made', () => {
  const { replies, sent } = repliesToFile();
  const page = Buffer.from('old');
  replies.holding = true;
  replies.succeed(id(1), page);
  replies.written(id(2), 3);
  page.write('new');
  expect(sent()).toEqual([]);
  replies.flush();
  expect(sent()).toEqual([
    [1, '6f6c64'],
    [2, '0300000000000000'],
  ]);
});

test('replies keep their order when some are too large or too many to hold', () => {
  const { replies, sent } = repliesToFile();
  const sizes = [1, 4 * KIB, 17 * KIB, 513, ...Array(70).fill(16 * KIB), 64 * KIB, 7];
  const bodies = sizes.map((sizeBytes, index) => noise(sizeBytes, index));
  replies.holding = true;
  bodies.forEach((body, index) => replies.succeed(id(index), body));
  replies.flush();
  expect(sent()).toEqual(bodies.map((body, index) => [index, body.toString('hex')]));
});
