import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { outputOf } from './support/run.js';
import { CHECKOUT, sandbox } from './support/sandbox.js';

const page = readFileSync(join(CHECKOUT, 'docs/library.md'), 'utf8');
/** The page links to each example, and then shows its code and its output. */
const examples = [...page.matchAll(/\(\.\.\/examples\/(\S+)\):\n\n```js\n([^`]+)```\n\n```text\n([^`]+)```/g)].map(
  ([, name, code, output]) => ({ name, code, output }),
);

test('all code on the library page is an example, and the page names every example', () => {
  expect(examples).toHaveLength(page.match(/```js/g).length);
  for (const name of readdirSync(join(CHECKOUT, 'examples'))) expect(page).toContain(`../examples/${name}`);
});

test.each(examples)('$name is the code on the page, and prints what the page shows', async ({ name, code, output }) => {
  const path = join(CHECKOUT, 'examples', name);
  expect(readFileSync(path, 'utf8')).toBe(code);
  const box = sandbox();
  box.env.SDBC_STORE_DIR = box.path('stores');
  expect(outputOf(await box.run([process.execPath, path]))).toBe(output);
});
