// The guests' /usr/local: this Node.js, and the checkout as npm packs and installs it.
import { copyFileSync, cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../bench/processes.js';
import { makeFilesystem } from './system.js';

export const CHECKOUT = join(import.meta.dirname, '../..');

/** Resolves to the path of a filesystem in `folder`. `alter` may change the installed package, whose path it gets. */
export async function buildProduct(folder, alter) {
  const draft = mkdtempSync(join(folder, 'product-'));
  const [source, prefix] = [join(draft, 'source'), join(draft, 'prefix')];
  // npm would build again, in the checkout and as root.
  const manifest = { ...JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8')), scripts: {} };
  for (const name of manifest.files) cpSync(join(CHECKOUT, name), join(source, name), { recursive: true });
  writeFileSync(join(source, 'package.json'), JSON.stringify(manifest));
  const tarball = (await run('npm', ['pack', '--silent', source], { cwd: draft })).trim();
  const quietly = ['--prefer-offline', '--no-audit', '--no-fund'];
  await run('npm', ['install', '--global', '--prefix', prefix, ...quietly, join(draft, tarball)]);
  mkdirSync(join(prefix, 'bin'), { recursive: true });
  copyFileSync(process.execPath, join(prefix, 'bin/node'));
  await alter?.(join(prefix, 'lib/node_modules/sdbc'));
  await makeFilesystem(`${draft}.img`, '512M', prefix);
  rmSync(draft, { recursive: true });
  return `${draft}.img`;
}
