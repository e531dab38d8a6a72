import { expect, test } from 'vitest';
import { formatTable, median, summarize } from '../../scripts/bench/report.js';
import { workloadsNamed } from '../../scripts/bench/workloads.js';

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

test('compares a job with local and the baseline, and with no peer that failed its check', () => {
  const job = (value, more) => [
    { value, mountSeconds: 1, drainSeconds: 3, fetchedBytes: 2 ** 20, sentBytes: 0, peakResidentMib: 1, ...more },
  ];
  const summary = summarize(
    { link: {}, unit: 's', lowerIsBetter: true },
    { ours: job(2), low: job(1, { wrong: 'it differs' }), high: job(8), local: job(0.5), 'sdbc-baseline': job(6) },
    { ...subjects, local: { role: 'limit' }, 'sdbc-baseline': { role: 'baseline' } },
  );
  expect(summary.bestPeer).toBe('high');
  expect(summary.subjects.ours).toMatchObject({
    ratioToBestPeer: 4,
    timesLocal: 4,
    ratioToBaseline: 3,
    drainSeconds: 3,
  });
  expect(summary.subjects.low.ratioToBestPeer).toBeUndefined();
  expect(formatTable('job', summary)).toContain('low failed the check: it differs');
});

test('gives the share of the link only to a subject that crossed it and was right', () => {
  const costs = { mountSeconds: 0, drainSeconds: 0, fetchedBytes: 0, sentBytes: 0, peakResidentMib: 1 };
  const job = (more) => [{ value: 1, ...costs, ...more }];
  const summary = summarize(
    { link: {}, unit: 's', lowerIsBetter: true, targetShareOfLink: 0.9, targetTimesLocal: 1.5 },
    { ours: job({ shareOfLink: 0.8 }), low: job({ shareOfLink: 2, wrong: 'it differs' }), memory: job() },
    subjects,
  );
  expect(Object.values(summary.subjects).map(({ shareOfLink }) => shareOfLink)).toEqual([0.8, undefined, undefined]);
  expect(formatTable('job', summary)).toMatch(/target 90% of link; 1.5 times local.*of link.*\n.*ours.* 80% /);
});

test('shows the mount and the job apart where the time is of both, and compares the whole', () => {
  const costs = { drainSeconds: 0, fetchedBytes: 0, sentBytes: 0, peakResidentMib: 1 };
  const job = (mountSeconds, workSeconds) => [
    { value: mountSeconds + workSeconds, mountSeconds, workSeconds, ...costs },
  ];
  const workload = { link: {}, isOnWeb: true, unit: 's', lowerIsBetter: true };
  const summary = summarize(workload, { ours: job(3, 1), high: job(0.5, 1.5) }, subjects);
  expect(summary.subjects.ours).toMatchObject({ median: 4, workSeconds: 1, ratioToBestPeer: 0.5 });
  expect(formatTable('job', summary)).toMatch(/mount s +job s.*\n.*ours.* 3 +1.00 .*\n.*high.* 0.5 +1.50 /);
});

test('selects workloads by name, or else by prefix', () => {
  expect(workloadsNamed('10ms')).toHaveLength(7);
  expect(workloadsNamed('http-10ms')).toHaveLength(4);
  expect(workloadsNamed('read-4k-depth-1')).toEqual(['read-4k-depth-1']);
  expect(() => workloadsNamed('2ms')).toThrow('no workload starts with "2ms"');
});
