import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GIB } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

test('create makes a sparse image, silently', async () => {
  const box = sandbox();
  expect(await box.sdbc('create', '010', '1.5 GB')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(statSync(box.path('010'))).toMatchObject({ size: 1.5 * GIB, blocks: 0 });
});

test('create never overwrites, nor follows a dangling link', async () => {
  const box = sandbox();
  box.image('old.img', 'precious');
  symlinkSync('old.img', box.path('old.qcow2'));
  symlinkSync('target', box.path('link'));
  for (const name of ['old.img', 'old.qcow2', 'link'])
    expectRefusal(await box.sdbc('create', name, '1M'), 1, name, /exists/);
  expect(readFileSync(box.path('old.img'), 'utf8')).toBe('precious');
  expect(readdirSync(box.dir).sort()).toEqual(['link', 'old.img', 'old.qcow2']);
});

test.each([
  ['a.img', '1,5G', 2, /ambiguous/],
  ['a.img', '2P', 2, /1 PiB/],
  ['a.vhd', '3T', 1, /too large/],
  ['a.dmg', '1M', 2, /cannot make a dmg/],
  ['a.ova', '1M', 2, /archive/],
  ['a.luks', '1M', 2, /--key-file/],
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

test.each([
  ['-a,b:c.QCOW2', 'qcow2', []],
  ['a.vhd', 'vpc', []],
  ['a.img', 'vdi', ['--format=vdi']],
  ['a.qcow2', 'raw', ['--format=raw']],
])('create %s makes %s, of just that size', async (name, format, words) => {
  const box = sandbox();
  outputOf(await box.sdbc('create', ...words, '--', name, '1G'));
  const info = JSON.parse(outputOf(await box.run(['qemu-img', 'info', '--output=json', box.path(name)])));
  expect(info).toMatchObject({ format, 'virtual-size': GIB });
});

test.each([
  [3, (result) => outputOf(result), ['a.luks']],
  [99, (result) => expectRefusal(result, 1, /install qemu/), []],
])('create tries again, but not for ever, when qemu fails %i times to time its hashing', async (count, check, left) => {
  const box = sandbox();
  mkdirSync(box.path('bin'));
  const fake = `#!/bin/sh
    [ "$1" = create ] || exec echo '{"virtual-size": 1048576}'
    [ "$(cat /dev/stdin)" = sesame ] || exit 1
    echo >> "$0.calls"
    [ "$(wc -l < "$0.calls")" -gt ${count} ] || { echo 'qemu-img: Unable to get accurate CPU usage' >&2; exit 1; }`;
  chmodSync(box.image('bin/qemu-img', fake), 0o755);
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  check(await box.sdbc('create', '--key-file', box.image('bin/key', 'sesame'), 'a.luks', '1M'));
  expect(readdirSync(box.dir)).toEqual([...left, 'bin']);
});
