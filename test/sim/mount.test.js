import { expect, onTestFinished, test } from 'vitest';
import { meetings, sampled, schedules } from '../support/length.js';
import { mount } from './mount.js';
import { partition } from './partition.js';
import { simulate } from './run.js';
import { mountRules, partitionRules } from './sabotage.js';

/** It takes hundreds of schedules to miss one of these. */
const RARELY_NEEDED = ['a grown size is carried over', 'a failed sync is carried over'];
const soughtRules = sampled(Object.keys(mountRules), (rule) => !RARELY_NEEDED.includes(rule));

test('schedules of programs, restarts and faults on a whole mount show no wrong byte', async () => {
  const { failure, counts } = await simulate(mount, 1, schedules(600));
  expect(failure).toBeUndefined();
  const covered = [
    ...['cache module', 'direct module', 'module switch', 'server kill', 'resent request', 'failed attach', 'loan'],
    ...['mapped store', 'skipped range', 'growth', 'seek', 'failed write'],
  ];
  for (const what of covered) expect(counts[what], what).toBeGreaterThan(meetings(30));
}, 600_000);

test('a seed always gives the same schedule', async () => {
  expect(await simulate(mount, 7, 20)).toEqual(await simulate(mount, 7, 20));
});

test.each(soughtRules)('the simulation fails without the rule that %s', async (rule) => {
  const [violation, remove] = mountRules[rule];
  onTestFinished(remove());
  const { failure } = await simulate(mount, 1, 2000, violation);
  expect(failure?.violation).toMatch(violation);
});

test('schedules on a partition and its disk show no wrong byte and no deadlock', async () => {
  const { failure, counts } = await simulate(partition, 1, schedules(150));
  expect(failure).toBeUndefined();
  for (const what of ['server kill', 'mapped store', 'skipped range'])
    expect(counts[what], what).toBeGreaterThan(meetings(30));
}, 600_000);

test.each(Object.keys(partitionRules))('those on a partition fail without the rule that %s', async (rule) => {
  const [violation, remove] = partitionRules[rule];
  onTestFinished(remove());
  const { failure } = await simulate(partition, 1, 2000, violation);
  expect(failure?.violation).toMatch(violation);
});
