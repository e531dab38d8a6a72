#!/usr/bin/env node
// CommonJS, by the package.json beside it: starting the loader of ES modules takes a quarter of what Node.js itself does.
const { existsSync } = require('node:fs');
const { join } = require('node:path');

const root = join(__dirname, '../');
const entry = join(root, 'dist/cli/main.cjs');

function fail(message) {
  console.error(`sdbc: ${message}`);
  process.exitCode = 1;
}

function load() {
  try {
    return require(entry);
  } catch (error) {
    return fail(
      error.code === 'EMFILE'
        ? 'there are too few file descriptors; raise the limit, as with "ulimit -n 8192"'
        : `the installation is incomplete (${error.message.split('\n')[0]}); install sdbc again`,
    );
  }
}

if (existsSync(entry)) {
  load()?.main(process.argv.slice(2));
} else if (existsSync(join(root, 'src'))) {
  fail(`this checkout is not built; run "npm ci --ignore-scripts=false" in ${JSON.stringify(root)}`);
} else {
  fail('the package is not built, as its install ran no scripts; install it again with --ignore-scripts=false');
}
