import { expect, test } from 'vitest';
import { median, summarize } from '../../scripts/bench/report.js';

const subjects = {
  ours: { role: 'sdbc', limit: 'memory' },
  memory: { role: 'limit' },
  low: { role: 'peer' },
  high: { role: 'peer' },
};
const trialsOf = (...values) => values.map((value) => ({ value, cpuSecondsPerMillion: 1, peakResidentMib: value }));
const trials = { ours: trialsOf(90, 10, 40), memory: trialsOf(80), low: trialsOf(5), high: trialsOf(20) };

test('takes the median of odd and even counts', () => {
  expect([median([100, 9, 20]), median([4, 1, 30, 2])]).toEqual([20, 3]);
});

test('compares with the best peer and with the limit', () => {
  const summary = summarize({}, trials, subjects);
  expect(summary.bestPeer).toBe('high');
  expect(summary.subjects.ours).toMatchObject({
    median: 40,
    ratioToBestPeer: 2,
    shareOfLimit: 0.5,
    peakResidentMib: 90,
  });
});

test('turns ratios round where lower is better', () => {
  const summary = summarize({ lowerIsBetter: true }, trials, subjects);
  expect([summary.bestPeer, summary.subjects.ours.ratioToBestPeer]).toEqual(['low', 0.125]);
});

test('gives no ratio to a subject that did not run', () => {
  const { ratioToBestPeer, shareOfLimit } = summarize({}, { ours: trials.ours }, subjects).subjects.ours;
  expect([ratioToBestPeer, shareOfLimit]).toEqual([undefined, undefined]);
});
