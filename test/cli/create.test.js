import { readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GIB } from '../support/bytes.js';
import { expectRefusal } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

test('create makes a sparse image, silently', async () => {
  const box = sandbox();
  expect(await box.sdbc('create', '010', '1.5 GB')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(statSync(box.path('010'))).toMatchObject({ size: 1.5 * GIB, blocks: 0 });
});

test('create never overwrites, nor follows a dangling link', async () => {
  const box = sandbox();
  box.image('old.img', 'precious');
  symlinkSync('target', box.path('link'));
  for (const name of ['old.img', 'link']) expectRefusal(await box.sdbc('create', name, '1M'), 1, name, /exists/);
  expect(readFileSync(box.path('old.img'), 'utf8')).toBe('precious');
  expect(readdirSync(box.dir).sort()).toEqual(['link', 'old.img']);
});

test.each([
  ['a.img', '1,5G', 2, /ambiguous/],
  ['a.img', '2P', 2, /1 PiB/],
  ['missing/a.img', '1M', 1, /directory does not exist/],
])('create %s %s is refused and leaves nothing', async (name, size, status, cause) => {
  const box = sandbox();
  expectRefusal(await box.sdbc('create', name, size), status, cause);
  expect(readdirSync(box.dir)).toEqual([]);
});

test('an image that cannot have its size is removed again', async () => {
  const box = sandbox();
  box.prefix = ['prlimit', '--fsize=4096'];
  expectRefusal(await box.sdbc('create', 'a.img', '1M'), 1, /smaller size/);
  expect(readdirSync(box.dir)).toEqual([]);
});
