import { expect, test } from 'vitest';
import { commands } from '../../src/cli/table.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

test('the manual page has every command and option, and no roff warning', async () => {
  const box = sandbox();
  box.image('sdbc.1', outputOf(await box.sdbc('man')));
  const { stdout, stderr } = await box.run(['groff', '-man', '-ww', '-Tascii', '-P-cbou', 'sdbc.1']);
  expect(stderr).toBe('');
  for (const [name, { options }] of Object.entries(commands)) {
    for (const text of [`sdbc ${name}`, ...Object.keys(options).map((flag) => `--${flag}`)])
      expect(stdout).toContain(text);
  }
});

test('bash completes commands, options and values, and leaves paths to the shell', async () => {
  const box = sandbox();
  box.image('script', outputOf(await box.sdbc('completion', '/bin/bash')));
  const script = '. ./script; COMP_WORDS=(sdbc "$@"); COMP_CWORD=$#; _sdbc; echo "${COMPREPLY[*]}"';
  const complete = async (line) => outputOf(await box.run(['bash', '-c', script, 'bash', ...line.split(' ')])).trim();
  expect(await complete('sta')).toBe('status stats');
  expect(await complete('umount --f')).toBe('--force');
  expect(await complete('mount --module ')).toBe('cache direct');
  expect(await complete('mount --module =')).toBe('cache direct');
  expect(await complete('mount --hint = w')).toBe('wrthru');
  expect(await complete('mount --log-file ')).toBe('');
  expect(await complete('mount d')).toBe('');
  expectRefusal(await box.sdbc('completion', 'csh'), 2, /bash zsh fish/);
});
