import { expect, onTestFinished, test } from 'vitest';
import { mount } from './mount.js';
import { partition } from './partition.js';
import { simulate } from './run.js';
import { mountRules, partitionRules } from './sabotage.js';

test('600 schedules of programs, restarts and faults on a whole mount show no wrong byte', async () => {
  const { failure, counts } = await simulate(mount, 1, 600);
  expect(failure).toBeUndefined();
  const covered = [
    ...['cache module', 'direct module', 'module switch', 'server kill', 'resent request', 'failed attach', 'loan'],
    ...['mapped store', 'skipped range', 'growth', 'seek', 'failed write'],
  ];
  for (const what of covered) expect(counts[what], what).toBeGreaterThan(30);
}, 600_000);

test('a seed always gives the same schedule', async () => {
  expect(await simulate(mount, 7, 20)).toEqual(await simulate(mount, 7, 20));
});

test.each(Object.keys(mountRules))('the simulation fails without the rule that %s', async (rule) => {
  const [violation, remove] = mountRules[rule];
  onTestFinished(remove());
  const { failure } = await simulate(mount, 1, 2000, violation);
  expect(failure?.violation).toMatch(violation);
});

test('150 schedules on a partition and its disk show no wrong byte and no deadlock', async () => {
  const { failure, counts } = await simulate(partition, 1, 150);
  expect(failure).toBeUndefined();
  for (const what of ['server kill', 'mapped store', 'skipped range']) expect(counts[what], what).toBeGreaterThan(30);
}, 600_000);

test.each(Object.keys(partitionRules))('those on a partition fail without the rule that %s', async (rule) => {
  const [violation, remove] = partitionRules[rule];
  onTestFinished(remove());
  const { failure } = await simulate(partition, 1, 2000, violation);
  expect(failure?.violation).toMatch(violation);
});
