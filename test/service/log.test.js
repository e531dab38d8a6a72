import { existsSync, mkdirSync, readFileSync, statSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KEPT_LOGS, MAX_LOG_BYTES } from '../../src/daemon/log-files.js';
import { RepeatFilter } from '../../src/daemon/log-repeats.js';
import { createLogger, openLog } from '../../src/daemon/log.js';
import { MIB } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

const recordsOf = (path) =>
  readFileSync(path, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

function logIn(box, config) {
  const target = openLog({ stateDir: box.path('state'), mountpoint: '/mnt', ...config }, false);
  box.defer(target.close);
  return target;
}

test('a repeating error is counted, hides no other, and is heard again in the next minute', () => {
  const records = [];
  let endWindow;
  const clock = { after: (_, action) => ((endWindow = action), { cancel() {} }) };
  const filter = new RepeatFilter((line) => records.push(JSON.parse(line)), clock);
  const fail = (name, fba) => filter.write(JSON.stringify({ level: 'error', msg: `"${name}" failed at ${fba}` }));
  for (let fba = 0; fba < 1000; fba++) fail('d1', fba);
  fail('d2', 0);
  endWindow();
  fail('d1', 7);
  expect(records.slice(9).map(({ msg, repeats }) => [msg, repeats])).toEqual([
    ['"d1" failed at 9', undefined],
    ['"d2" failed at 0', undefined],
    ['"d1" failed at 999', 990],
    ['"d1" failed at 7', undefined],
  ]);
});

test('a mount that ends reports the repeats that it has held back', async () => {
  const box = sandbox();
  box.image('disk.img', MIB);
  const mount = await box.mount('--cache-size', '1M', '--log-file', 'log', 'disk.img', 'mnt');
  for (let round = 0; round < 25; round++) for (const file of ['detach', 'attach']) await mount.set(file, '0');
  await box.unmount();
  const attached = recordsOf(box.path('log')).filter(({ msg }) => msg === 'attached');
  expect(attached.map(({ repeats }) => repeats)).toEqual([...Array(10), 16]);
});

test('a full log moves aside, under both of its writers', () => {
  const target = logIn(sandbox());
  const logs = ['supervisor', 'server'].map((name) => createLogger(target, 'debug', name));
  const padding = 'x'.repeat(MAX_LOG_BYTES / 64);
  for (let line = 0; line < 150; line++) logs[line % 2].debug({ line }, padding);
  const lines = [`${target.path}.1`, target.path].flatMap(recordsOf).map(({ line }) => line);
  expect(lines).toEqual(Array.from({ length: 150 - 64 }, (_, index) => 64 + index));
});

test("a log behind a link is left to the link's owner", () => {
  const box = sandbox();
  symlinkSync(box.image('real', MAX_LOG_BYTES), box.path('link'));
  createLogger(logIn(box, { logFile: box.path('link') }), 'info', 'server').info('more');
  expect(statSync(box.path('real')).size).toBeGreaterThan(MAX_LOG_BYTES);
});

test("the oldest logs of ended mounts go, and nobody else's", () => {
  const box = sandbox();
  mkdirSync(box.path('state'));
  const foreign = box.path('state/backup-2024.log');
  writeFileSync(foreign, 'precious');
  utimesSync(foreign, 0, 0);
  const paths = Array.from({ length: KEPT_LOGS + 3 }, (_, index) => {
    const target = logIn(box, { mountpoint: `/mnt/${index}` });
    createLogger(target, 'info', 'server').info('serving');
    utimesSync(target.path, index + 1, index + 1);
    return target.path;
  });
  expect([foreign, ...paths].filter(existsSync)).toEqual([foreign, ...paths.slice(3)]);
});
