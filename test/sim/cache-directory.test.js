import { expect, onTestFinished, test } from 'vitest';
import { Entry } from '../../dist/cache/store/entry.js';
import { Marks } from '../../dist/recovery/layers/marks.js';
import { Claims } from '../../dist/storage/cache-dir/claims.js';
import { IntentMap } from '../../dist/storage/cache-dir/format.js';
import { Segment } from '../../dist/storage/cache-dir/segment.js';
import { WriteIntent } from '../../dist/storage/cache-dir/write-intent.js';
import { cacheDirectory } from './cache-directory.js';
import { simulate } from './run.js';
import { replace } from './sabotage.js';

const RUNS = Number(process.env.CACHE_DIR_RUNS ?? 80);

test(`${RUNS} schedules of kills, power cuts, faults and other writers never make the directory lie`, async () => {
  const { failure, counts } = await simulate(cacheDirectory, 1, RUNS);
  expect(failure).toBeUndefined();
  const covered = ['warm after power cut', 'warm after double kill', 'warm after unmount', 'stranger', 'evictions'];
  for (const what of [...covered, 'failed sync', 'failing directory']) expect(counts[what], what).toBeGreaterThan(2);
}, 600_000);

const rules = {
  'the intent is stored before the image is written': () => replace(IntentMap.prototype, 'add', () => {}),
  'a table is durable before its intent is cleared': () =>
    replace(WriteIntent.prototype, 'settle', function (_, restMs) {
      for (const [index, region] of this.regions)
        if (!region.writes && !region.isUnsynced && restMs) this.regions.delete(index);
      return Promise.resolve(true);
    }),
  'the image is synced before an intent is cleared': () =>
    replace(WriteIntent.prototype, 'endWrite', (endWrite, touched) => {
      endWrite();
      for (const region of touched) region.isUnsynced = false;
    }),
  'a fill that raced with a write never lands': () => replace(Claims.prototype, 'add', (_, claim) => claim),
  'every block has a checksum': () =>
    replace(Segment.prototype, 'verify', function (verify, block) {
      return verify() || this.has('every', block, 1);
    }),
  'a writer removes the marks of other caches': () => replace(Marks.prototype, 'remove', async () => {}),
  "the image's time is the one that was left": () => replace(Entry.prototype, 'explains', () => true),
};

test.each(Object.keys(rules))(
  'the simulation fails without the rule that %s',
  async (rule) => {
    onTestFinished(rules[rule]());
    const { failure } = await simulate(cacheDirectory, 1, 1000);
    expect(failure?.violation).toMatch(/sector \d+ holds/);
  },
  600_000,
);
