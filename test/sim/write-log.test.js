import { expect, onTestFinished, test } from 'vitest';
import { LastingFingerprint } from '../../dist/recovery/layers/lasting-fingerprint.js';
import { LogWriter } from '../../dist/recovery/layers/write-log/log-writer.js';
import { LogPlaces } from '../../dist/recovery/layers/write-log/places.js';
import { WriteLog } from '../../dist/recovery/layers/write-log/write-log.js';
import { meetings, sampled, schedules } from '../support/length.js';
import { simulate } from './run.js';
import { replace } from './sabotage.js';
import { writeLog } from './write-log.js';

const SCHEDULES = schedules(750);
const WRONG_DATA = /sector \d+ holds/;

const RULES = {
  'fsync waits for the log': [WRONG_DATA, () => replace(WriteLog.prototype, 'sync', async () => {})],
  'the image takes one epoch at a time': [
    /out of fsync order/,
    () => replace(LogWriter.prototype, 'append', (append) => Object.assign(append(), { epoch: 1 })),
  ],
  'the tail is durable before its room is used again': [
    /sector \d+ holds|damaged/,
    () => replace(LogWriter.prototype, 'fits', () => true),
  ],
  'a broken log is retired before the image goes on': [
    WRONG_DATA,
    () => replace(LogPlaces.prototype, 'retire', async () => {}),
  ],
  'the fingerprint allows for a write before it is made': [
    /written by something else/,
    () => replace(LastingFingerprint.prototype, 'around', (_, change) => change()),
  ],
};

test(`${SCHEDULES} schedules of kills, power cuts and faults of both disks lose no synced write`, async () => {
  const { failure, counts } = await simulate(writeLog, 1, SCHEDULES);
  expect(failure).toBeUndefined();
  const covered = [
    'synced in the log',
    'server kill',
    'power cut',
    'power cut in recovery',
    'break log',
    'image failed',
  ];
  for (const what of covered) expect(counts[what], what).toBeGreaterThan(meetings(200));
}, 600_000);

test.each(sampled(Object.keys(RULES), (rule) => !rule.includes('tail')))(
  'the simulation fails without the rule that %s',
  async (rule) => {
    const [violation, sabotage] = RULES[rule];
    onTestFinished(sabotage());
    expect((await simulate(writeLog, 1, 2000, violation)).failure?.violation).toMatch(violation);
  },
);
