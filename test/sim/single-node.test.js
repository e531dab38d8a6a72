import { expect, onTestFinished, test } from 'vitest';
import { meetings, schedules } from '../support/length.js';
import { simulate } from './run.js';
import { singleNodeRules } from './sabotage.js';
import { singleNode } from './single-node.js';

test.each([1, 1001])(
  'schedules of kills, power cuts and disk faults from seed %i lose nothing',
  async (seed) => {
    const { failure, counts } = await simulate(singleNode, seed, schedules(1000));
    expect(failure).toBeUndefined();
    const covered = [
      'server kill',
      'double kill',
      'power cut',
      'recovery',
      'data saved',
      'failed write',
      'failed sync',
    ];
    for (const what of covered) expect(counts[what], what).toBeGreaterThan(meetings(100));
  },
  600_000,
);

test('a seed always gives the same schedule', async () => {
  expect(await simulate(singleNode, 7, 20)).toEqual(await simulate(singleNode, 7, 20));
});

test.each(Object.keys(singleNodeRules))('the simulation fails without the rule that %s', async (rule) => {
  onTestFinished(singleNodeRules[rule]());
  const { failure } = await simulate(singleNode, 1, 1000);
  expect(failure?.violation).toMatch(/sector \d+ holds|written by something else/);
});
