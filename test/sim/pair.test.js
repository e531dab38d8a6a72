import { expect, onTestFinished, test } from 'vitest';
import { Reflection } from '../../dist/mirror/reflection.js';
import { SharedDisk } from '../../dist/mirror/shared-disk.js';
import { meetings, schedules } from '../support/length.js';
import { pair } from './pair.js';
import { simulate } from './run.js';
import { replace } from './sabotage.js';

const WRONG_DATA = /sector \d+ holds/;

/** For each rule, what breaks without it, and a function that removes it and returns the one that puts it back. */
const rules = {
  'a write waits for the peer to confirm it': [
    WRONG_DATA,
    () =>
      replace(Reflection.prototype, 'confirm', async function (confirm) {
        if (!this.link || this.settling) await confirm();
      }),
  ],
  'a lost link starts a new generation': [
    WRONG_DATA,
    () =>
      replace(Reflection.prototype, 'flushRenewAndLink', function (settle) {
        this.hold.renew = async () => {};
        return settle();
      }),
  ],
  'a superseded store is not replayed': [
    WRONG_DATA,
    () => replace(SharedDisk.prototype, 'ownedDiskFor', (owned) => ({ ...owned(), supersedes: () => false })),
  ],
  'a takeover needs the lock or a fence': [
    /two (owners|writers)/,
    () =>
      replace(SharedDisk.prototype, 'lockPolicy', async function (lockPolicy) {
        this.fencedHoldId = (await this.file.read())?.holdId;
        return lockPolicy();
      }),
  ],
};

test('schedules of deaths, partitions and handovers keep one writer, and lose or bring back no write', async () => {
  const { failure, counts } = await simulate(pair, 1, schedules(1000));
  expect(failure).toBeUndefined();
  const covered = [
    ...['node death', 'server kill', 'double kill', 'shutdown', 'chose partition', 'chose reset', 'node-down'],
    ...['handover', 'pinned handover', 'fence', 'fenced', 'recovery', 'failed write', 'failed sync'],
  ];
  for (const what of covered) expect(counts[what], what).toBeGreaterThan(meetings(what === 'fenced' ? 20 : 50));
}, 600_000);

test('pinned data is not stranded when its new owner dies unheard', async () => {
  expect((await simulate(pair, 6241, 1)).failure).toBeUndefined();
});

test('a seed always gives the same schedule', async () => {
  expect(await simulate(pair, 7, 10)).toEqual(await simulate(pair, 7, 10));
});

test.each(Object.keys(rules))('the simulation fails without the rule that %s', async (rule) => {
  const [violation, remove] = rules[rule];
  onTestFinished(remove());
  const { failure } = await simulate(pair, 1, 1000, violation);
  expect(failure?.violation).toMatch(violation);
});
