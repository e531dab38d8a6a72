#!/usr/bin/env node
import { existsSync } from 'node:fs';

const entry = new URL('../dist/cli/main.js', import.meta.url);

if (existsSync(entry)) {
  import(entry.href).then(({ main }) => main(process.argv.slice(2)));
} else {
  console.error('sdbc: this checkout is not built; run "npm ci" in it');
  process.exitCode = 1;
}
