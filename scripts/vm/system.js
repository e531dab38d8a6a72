// Builds what every guest boots: Debian 12 with its Linux 6.1, which is kept between runs.
import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { execFileSync } from 'node:child_process';
import { run } from '../bench/processes.js';

export const CACHE = '/var/cache/sdbc-vm-test';
const GUEST_FILES = join(import.meta.dirname, 'guest');
const PACKAGES = [
  'systemd-sysv udev dbus kmod tiny-initramfs-core iproute2 procps python3 libstdc++6 strace',
  'fuse3 libfuse2 e2fsprogs fio sqlite3 qemu-utils nbdkit nfs-common nfs-kernel-server',
].flatMap((line) => line.split(' '));
const XZ_MAGIC = Buffer.from('fd377a585a00', 'hex');

/** Resolves to the paths of the `kernel`, the `initrd` and the `root` filesystem. */
export async function buildSystem() {
  const hash = createHash('sha256').update(PACKAGES.join());
  for (const name of readdirSync(GUEST_FILES).sort()) hash.update(readFileSync(join(GUEST_FILES, name)));
  const folder = join(CACHE, `system-${hash.digest('hex').slice(0, 12)}`);
  if (!existsSync(folder)) {
    console.log(`Building the guests' system in ${folder}`);
    mkdirSync(CACHE, { recursive: true });
    const draft = mkdtempSync(join(CACHE, 'draft-'));
    await buildIn(draft);
    renameSync(draft, folder);
  }
  return Object.fromEntries(['kernel', 'initrd', 'root'].map((name) => [name, join(folder, name)]));
}

async function buildIn(folder) {
  const tree = join(folder, 'tree');
  const options = [
    '--variant=apt',
    `--include=${PACKAGES}`,
    ...['doc', 'man', 'locale'].map((name) => `--dpkgopt=path-exclude=/usr/share/${name}/*`),
    '--customize-hook=cp -r "$GUEST_FILES" "$1/vm" && chroot "$1" /vm/customize',
  ];
  await run('mmdebstrap', [...options, 'bookworm', tree], {
    timeout: 30 * 60_000,
    env: { ...process.env, GUEST_FILES },
  });
  // A guest would spend seconds on unpacking its kernel.
  const packed = readFileSync(join(tree, 'boot/vmlinuz'));
  const input = packed.subarray(packed.indexOf(XZ_MAGIC));
  writeFileSync(join(folder, 'kernel'), execFileSync('xz', ['-d', '--single-stream'], { input, maxBuffer: 2 ** 30 }));
  renameSync(join(tree, 'boot/initrd'), join(folder, 'initrd'));
  await makeFilesystem(join(folder, 'root'), '4G', tree);
  rmSync(tree, { recursive: true });
}

/** An ext4 that is complete, so that no guest has to finish it. */
export function makeFilesystem(path, size, tree) {
  const options = ['-qF', '-t', 'ext4', '-b', '4096', '-E', 'lazy_itable_init=0,lazy_journal_init=0'];
  return run('mke2fs', [...options, ...(tree ? ['-d', tree] : []), path, size]);
}
