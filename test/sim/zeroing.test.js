import { expect, onTestFinished, test } from 'vitest';
import { Pass } from '../../dist/cache/pass.js';
import { Link } from '../../dist/mirror/link.js';
import { Pair } from '../../dist/mirror/pair.js';
import { SimDisk } from './disk.js';
import { pair } from './pair.js';
import { simulate } from './run.js';
import { mirroredZeroRules, replace, zeroRules } from './sabotage.js';
import { singleNode } from './single-node.js';
import { stories, tellAtEveryStep } from './zeroing.js';

const WRONG_DATA = /sector \d+ holds/;

test.each(Object.keys(stories))('nothing is lost, at any step, when %s', async (name) => {
  expect(await tellAtEveryStep(name)).toBeUndefined();
});

test.each(Object.keys(zeroRules))('a story fails without the rule that %s', async (rule) => {
  const [story, remove] = zeroRules[rule];
  onTestFinished(remove());
  expect(await tellAtEveryStep(story)).toMatch(WRONG_DATA);
});

test.each(Object.keys(mirroredZeroRules))('the pair fails without the rule that %s', async (rule) => {
  onTestFinished(mirroredZeroRules[rule]());
  expect((await simulate(pair, 1, 1000, WRONG_DATA)).failure?.violation).toMatch(WRONG_DATA);
});

test('a pair with an older node loses nothing, and sends it no zeroed range', async () => {
  const takers = new Set();
  onTestFinished(
    replace(Pair.prototype, 'start', function (start) {
      if (this.node === 'a') delete this.monitor.hello.takesZeros;
      return start();
    }),
  );
  for (const name of ['zero', 'unzero']) {
    onTestFinished(
      replace(Link.prototype, name, function (send) {
        takers.add(this.peer.node);
        send();
      }),
    );
  }
  expect((await simulate(pair, 1, 30)).failure).toBeUndefined();
  expect([...takers]).toEqual(['b']);
});

test('passes of several forced writes, as a server gets them, lose nothing', async () => {
  let forcedPasses = 0;
  onTestFinished(
    replace(SimDisk.prototype, 'storageFor', function (storage) {
      return { ...storage(), path: `nbd://localhost/${this.name}` };
    }),
  );
  onTestFinished(
    replace(Pass.prototype, 'write', async function (write) {
      await write();
      if (this.forced && this.transfers.length > 1) forcedPasses++;
    }),
  );
  expect((await simulate(singleNode, 1, 50)).failure).toBeUndefined();
  expect(forcedPasses).toBeGreaterThan(10);
});
