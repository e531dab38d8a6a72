import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isAtLeast } from '../../src/cli/manifest.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { commands } from '../../src/cli/table.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

const readText = (path) => readFileSync(join(CHECKOUT, path), 'utf8');

test("--version prints the package's version", async () => {
  expect(outputOf(await sandbox().sdbc('--version'))).toBe(`${JSON.parse(readText('package.json')).version}\n`);
});

test('--help lists every command, with examples', async () => {
  const help = outputOf(await sandbox().sdbc('--help'));
  expect(help).not.toMatch(/.{81}/);
  for (const name of Object.keys(commands))
    expect(help).toMatch(new RegExp(`sdbc ${name}[^]*Examples:[^]*sdbc ${name}`));
});

test.each(Object.entries(commands))(
  '%s has its options in its help and the manual, and valid examples',
  async (name, command) => {
    const { text } = await parseCommandLine([name, '--help']);
    const section = readText('docs/commands.md')
      .split('\n## ')
      .find((part) => part.startsWith(`sdbc ${name}\n`));
    expect(await parseCommandLine(['help', name])).toEqual({ kind: 'help', text });
    expect(text).not.toMatch(/.{81}/);
    expect(section).toContain(command.operands.join(' '));
    for (const flag of Object.keys(command.options)) {
      expect(text).toContain(`--${flag}`);
      expect(section).toContain(`--${flag}`);
    }
    for (const [example] of command.examples) {
      expect(await parseCommandLine(example.split(' ').slice(1))).toMatchObject({ kind: 'run', name });
    }
  },
);

test.each([
  [[], /no command/],
  [['mont'], /"mont" is not a command/],
  [['constructor'], /not a command/],
  [['mount', 'a.img'], /MOUNTPOINT is missing/],
  [['mount', 'a.img', ''], /empty/],
  [['status', 'a', 'b'], /"b" is one word too many/],
  [['doctor', '--two\nlines'], /unknown argument/],
  [['recover', '--apply', '--discard', 'a.img'], /choose one/],
])('%j is wrong usage', async (args, cause) => {
  const result = await sandbox().sdbc(...args);
  expectRefusal(result, 2, cause);
  expect(result.stdout).toBe('');
});

test('a reader that has left is no error, and a full output is one', async () => {
  const box = sandbox();
  const { child, done } = box.start([...box.command, '--help']);
  child.stdout.destroy();
  expect(await done).toMatchObject({ status: 0, stderr: '' });
  expectRefusal(await box.run(['sh', '-c', '"$@" >/dev/full', 'sh', ...box.command, '--help']), 1, /ENOSPC/);
});

test('a current directory that has been removed is named as the cause', async () => {
  const box = sandbox();
  box.prefix = ['sh', '-c', 'mkdir gone; cd gone; rmdir ../gone; exec "$@"', 'sh'];
  expectRefusal(await box.sdbc('doctor'), 1, /current directory/);
});

test('versions compare by number', () => {
  const versions = ['5.15.0', '6.8.12-generic', '6.9', '6.18.4', '7.0.0'];
  expect(versions.map((version) => isAtLeast(version, '>=6.9'))).toEqual([false, false, true, true, true]);
});
