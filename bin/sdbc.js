#!/usr/bin/env node
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const root = new URL('..', import.meta.url);
const entry = new URL('dist/cli/main.js', root);

function fail(message) {
  console.error(`sdbc: ${message}`);
  process.exitCode = 1;
}

if (existsSync(entry)) {
  import(entry.href).then(
    ({ main }) => main(process.argv.slice(2)),
    (error) =>
      fail(
        error.code === 'EMFILE'
          ? 'there are too few file descriptors; raise the limit, as with "ulimit -n 8192"'
          : `the installation is incomplete (${error.message.split('\n')[0]}); install sdbc again`,
      ),
  );
} else if (existsSync(new URL('src', root))) {
  fail(`this checkout is not built; run "npm ci --ignore-scripts=false" in ${JSON.stringify(fileURLToPath(root))}`);
} else {
  fail('the package is not built, as its install ran no scripts; install it again with --ignore-scripts=false');
}
