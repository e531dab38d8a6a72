// Installs Node 22 and fuse-napi, which npm skips under Node 20, in node_modules/.cache/node22.
// Prints the path of a `node` under which sdbc's fuse-native transport uses fuse-napi.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const folder = join(root, 'node_modules', '.cache', 'node22');
const launcher = join(folder, 'node');

const { optionalDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const platform = process.platform === 'darwin' && process.arch === 'arm64' ? 'bin-darwin' : process.platform;
const nodePackage = `node-${platform}-${process.arch}`;
const manifest = JSON.stringify({
  private: true,
  dependencies: { [nodePackage]: '22', 'fuse-napi': optionalDependencies['fuse-napi'] },
});
const manifestPath = join(folder, 'package.json');

// NODE_PATH lets Node 22, and the processes that it starts, find fuse-napi, while Node 20 never sees it.
const launcherScript = `#!/bin/sh
modules="$(cd "$(dirname "$0")" && pwd)/node_modules"
NODE_PATH="$modules" exec "$modules/${nodePackage}/bin/node" "$@"
`;

if (!existsSync(launcher) || readFileSync(manifestPath, 'utf8') !== manifest) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(manifestPath, manifest);
  const install = ['install', '--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'];
  execFileSync('npm', install, { stdio: ['ignore', process.stderr, process.stderr] });
  writeFileSync(`${launcher}.new`, launcherScript, { mode: 0o755 });
  renameSync(`${launcher}.new`, launcher);
}
console.log(launcher);
