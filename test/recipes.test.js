import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { waitFor } from './support/run.js';
import { CHECKOUT, Sandbox, sandbox } from './support/sandbox.js';

const page = readFileSync(join(CHECKOUT, 'docs/recipes.md'), 'utf8');
const recipes = [...page.matchAll(/^## (.+)\n[^]*?```sh\n([^]*?)```/gm)].map(([, title, script]) => ({
  title,
  script,
}));

const BOOT_AT = 2 ** 20;
const ROOT_AT = 9 * 2 ** 20;
const hostnameIn = (image, offset = 0) => `debugfs -R 'cat /etc/hostname' '${image}?offset=${offset}' 2>/dev/null`;

/** For each recipe, a script that shows its result without sdbc, what that prints, and what must be there first. */
const CHECKS = {
  'Take a file out of a VM image': ['cat hostname', 'guest\n'],
  "Put a file on an image's boot partition": [
    `qemu-img convert vm.qcow2 raw; mtype -i raw@@${BOOT_AT} ::config.txt`,
    'quiet\n',
  ],
  'Check a filesystem in an image': [`qemu-img convert vm.qcow2 raw; ${hostnameIn('raw', ROOT_AT)}`, 'guest\n'],
  'Build a disk image from a directory': [
    `qemu-img convert -f vhdx new.vhdx raw; ${hostnameIn('raw', 65 * 2 ** 20)}`,
    'guest\n',
  ],
  'Copy one partition out as a raw file': [hostnameIn('root.img'), 'guest\n'],
  'Use a filesystem on an NBD server': [
    `debugfs -R 'cat /config.txt' served.img 2>/dev/null`,
    'quiet\n',
    async (box) => {
      await box.sh('mkfs.ext4 -q served.img 16M');
      box.start(['nbdkit', '--foreground', '--unix', 'server.sock', '--pidfile', 'pid', 'file', 'served.img']);
      await waitFor('nbdkit', async () => (await box.run(['test', '-s', 'pid'])).status === 0);
    },
  ],
  'Change an image without touching it': [
    `for name in vm changed; do qemu-img convert $name.qcow2 raw; mdir -b -i raw@@${BOOT_AT} || true; done`,
    '::/config.txt\n',
  ],
  'Keep an encrypted disk': ['head -c 4 secret.luks; ! grep -q guest secret.luks', 'LUKS'],
  'Back up an image without unmounting': ['qemu-img compare vm.qcow2 backup.qcow2', 'Images are identical.\n'],
  'Clean up after a crash': [
    'head -c 4 disk.img',
    'kept',
    async (box) => {
      box.image('disk.img', 2 ** 20);
      const mount = await box.mount('disk.img', 'mnt');
      await box.sh('printf kept | dd of=mnt/disk.img conv=notrunc');
      await mount.kill();
    },
  ],
};

const files = new Sandbox();
afterAll(() => files.dispose());
beforeAll(() =>
  files.sh(`
    mkdir -p tree/etc; echo guest > tree/etc/hostname; echo quiet > config.txt
    truncate -s 32M raw; printf 'label: gpt\\n2048,8M,U\\n,16M,L\\n' | sfdisk --quiet raw
    mkfs.vfat --offset ${BOOT_AT / 512} raw 8192; mkfs.ext4 -q -E offset=${ROOT_AT} -d tree raw 16M
    qemu-img convert -O qcow2 raw vm.qcow2; rm raw`),
);

test('every recipe is run', () => {
  expect(recipes.map(({ title }) => title)).toEqual(Object.keys(CHECKS));
  expect(recipes).toHaveLength(page.match(/```sh/g).length);
});

test.each(recipes)('$title', async ({ title, script }) => {
  const [check, output, prepare] = CHECKS[title];
  const box = sandbox();
  await box.sh('cp -r "$1"/. .', files.dir);
  mkdirSync(box.path('bin'));
  symlinkSync(join(CHECKOUT, 'bin/sdbc.js'), box.path('bin/sdbc'));
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  await prepare?.(box);
  await box.sh(script);
  expect(box.isMounted()).toBe(false);
  expect(await box.sh(check)).toBe(output);
});
