// The file that the command's code is run from: see src/os/pack.ts.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectRefusal, outputOf } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

test('a pack runs under another engine, and one that is cut short or of another version is refused', async () => {
  const box = sandbox();
  await box.sh(`mkdir -p dist/cli; cp -r "$1/bin" "$1/package.json" .; cp "$1/dist/cli/main.cjs" dist/cli`, CHECKOUT);
  const pack = readFileSync(`${CHECKOUT}/dist/commands.pack`, 'latin1');
  const helpFrom = (text) => {
    writeFileSync(box.path('dist/commands.pack'), text, 'latin1');
    return box.run([process.execPath, 'bin/sdbc.js', '--help']);
  };
  expect(pack).toMatch(/^sdbc pack 1 \d+\n\{"engine":"v/);
  expect(outputOf(await helpFrom(pack.replace('"engine":"v', '"engine":"w')))).toContain('unmount');
  for (const text of ['', pack.slice(0, 100_000), pack.replace('pack 1', 'pack 2')]) {
    expectRefusal(await helpFrom(text), 1, /incomplete.*damaged.*install sdbc again/);
  }
});
