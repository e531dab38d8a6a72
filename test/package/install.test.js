import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { expectContent, MIB, noise, writeAt } from '../support/bytes.js';
import { byLength } from '../support/length.js';
import { outputOf } from '../support/run.js';
import { CHECKOUT, Sandbox } from '../support/sandbox.js';

const INSTALL_TIMEOUT_MS = 300_000;
/** All that installing and mounting may use. There is no compiler, make or Python among them. */
const ALLOWED_COMMANDS = 'npm git sh env cat dirname id uname sed fusermount3'.split(' ');

vi.setConfig({ testTimeout: INSTALL_TIMEOUT_MS });

let box;

async function runWithoutCompiler(directory, ...words) {
  const env = { ...box.env, PATH: box.path('bin'), npm_config_prefer_offline: 'true', npm_config_audit: 'false' };
  return outputOf(await box.run(words, { cwd: box.path(directory), env, timeoutMs: INSTALL_TIMEOUT_MS }));
}

/** A repository of the checkout as it is now, so that uncommitted work is tested too. */
async function commitCheckout(repository) {
  const listing = await box.sh('git -C "$1" ls-files -z --cached --others --exclude-standard', CHECKOUT);
  for (const file of listing.split('\0').filter((name) => name && existsSync(join(CHECKOUT, name)))) {
    cpSync(join(CHECKOUT, file), box.path(repository, file));
  }
  await box.sh(
    `cd "$1"; export GIT_CONFIG_GLOBAL=/dev/null
     git init -q; git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm test`,
    repository,
  );
}

beforeAll(async () => {
  box = new Sandbox();
  // Under "npm test" these would point the inner npm at the checkout.
  for (const name of Object.keys(box.env)) if (/^npm_config_(local_|global_)?prefix$/.test(name)) delete box.env[name];
  mkdirSync(box.path('bin'));
  symlinkSync(process.execPath, box.path('bin/node'));
  for (const name of ALLOWED_COMMANDS) {
    symlinkSync((await box.sh('which "$1"', name)).trim(), box.path('bin', name));
  }
  await commitCheckout('origin');
  await box.sh('git clone -q origin "$1"', "it's a clone");
});
afterAll(() => box.dispose());

async function expectWorkingMount(directory, sdbc, image) {
  const mount = await box.adopt(join(directory, 'mnt'));
  await writeAt(mount.disk(image), 0, noise(MIB));
  await runWithoutCompiler(directory, sdbc, 'unmount', 'mnt');
  await box.sh('truncate -s 1M "$1"', join(directory, image));
  await expectContent(box.path(directory, image), noise(MIB));
}

async function expectWorkingInstall(directory, sdbc) {
  for (const transport of ['kernel', 'fuse-native']) {
    await runWithoutCompiler(directory, sdbc, 'create', transport, '1M');
    await runWithoutCompiler(directory, sdbc, 'mount', '--transport', transport, transport, 'mnt');
    await expectWorkingMount(directory, sdbc, transport);
  }
}

test('the lock file names no registry', () => {
  const { packages } = JSON.parse(readFileSync(join(CHECKOUT, 'package-lock.json'), 'utf8'));
  expect(Object.values(packages).flatMap(({ resolved }) => resolved ?? [])).toEqual([]);
});

test('in a fresh clone, quickstart mounts a new image and then a given one, and npm pack gives a package that works', async () => {
  const clone = "it's a clone";
  expect(await runWithoutCompiler(clone, 'scripts/quickstart')).toMatch(
    /dd .*mnt\/demo\.img[^]*bin\/sdbc\.js unmount mnt/,
  );
  await expectWorkingMount(clone, 'bin/sdbc.js', 'demo.img');

  mkdirSync(box.path('elsewhere'));
  box.image('elsewhere/my disk', MIB);
  const again = await runWithoutCompiler(
    'elsewhere',
    `../${clone}/scripts/quickstart`,
    '--cache-size',
    '1M',
    'my disk',
  );
  expect(again).not.toMatch(/Installing/);
  await expectWorkingMount('elsewhere', `../${clone}/bin/sdbc.js`, 'my disk');

  const [{ filename, files }] = JSON.parse(await runWithoutCompiler(clone, 'npm', 'pack', '--json', '--silent'));
  const strays = files.filter(
    ({ path }) => !/^(bin\/|dist\/|docs\/|examples\/|systemd\/|package\.json$|README\.md$|LICENSE$)/.test(path),
  );
  expect(strays).toEqual([]);
  await runWithoutCompiler('.', 'npm', 'install', '--global', '--prefix', 'global', box.path(clone, filename));
  await expectWorkingInstall('global', 'bin/sdbc');
  expect(readFileSync(box.path('global/lib/node_modules/sdbc/dist/sdbc.1'), 'utf8')).toMatch(/^\.TH SDBC 1/);
  await box.sh('global/bin/mount.sdbc global/kernel mnt -f');
});

// Globally, npm leaves out the build's dependencies, so the prepare script fetches them. Without --install-links it
// would install a link to a clone that it then deletes.
const GIT_INSTALLS = [
  { where: 'locally', words: [], sdbc: 'node_modules/.bin/sdbc' },
  { where: 'globally', words: ['--global', '--install-links'], sdbc: 'bin/sdbc' },
];

test.each(byLength({ short: [], long: GIT_INSTALLS }))(
  'installed $where from a git URL, sdbc mounts',
  async ({ where, words, sdbc }) => {
    mkdirSync(box.path(where));
    box.image(`${where}/package.json`, '{}');
    const prefix = words.includes('--global') ? ['--prefix', box.path(where)] : [];
    await runWithoutCompiler(where, 'npm', 'install', ...words, ...prefix, `git+${pathToFileURL(box.path('origin'))}`);
    await expectWorkingInstall(where, sdbc);
  },
);
