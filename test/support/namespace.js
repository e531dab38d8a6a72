import { chownSync, mkdirSync } from 'node:fs';
import { relative } from 'node:path';
import { mountsUnder } from './mount.js';
import { waitFor } from './run.js';
import { asUser, CHECKOUT, requireRoot, SCRATCH } from './sandbox.js';

export const NOBODY = 65534;

/**
 * Moves a sandbox's commands into mount and process namespaces of their own, with an empty /dev/shm and /dev/fuse
 * in the given mode. The machine's own are untouched, and whatever is left in the namespaces ends with the test.
 */
export async function isolate(box, { fuseMode = '666' } = {}) {
  requireRoot();
  // The shell is the namespace's init: it reaps orphans while it waits for cat.
  const holder = box.start(['unshare', '-mpf', '--mount-proc', '--kill-child', 'sh', '-c', 'echo ready; cat; exit'], {
    timeoutMs: 120_000,
  });
  await waitFor('the namespaces', () => holder.output.stdout);
  const { pid } = holder.child;
  const enter = [
    'nsenter',
    `--mount=/proc/${pid}/ns/mnt`,
    `--pid=/proc/${pid}/ns/pid_for_children`,
    'env',
    '-C',
    box.dir,
  ];
  box.prefix = enter;

  // A copy of another test's mount would keep that mount alive after it was unmounted.
  const inUse = (mountpoint) => [CHECKOUT, process.execPath].some((path) => `${path}/`.startsWith(`${mountpoint}/`));
  const copies = mountsUnder(SCRATCH, pid).filter((mountpoint) => !inUse(mountpoint));
  if (copies.length > 0) await box.run(['umount', '-cl', ...copies]);

  // The checkout and Node.js may lie where only root can reach them, so they get second paths.
  mkdirSync(box.path('private'));
  await box.sh(
    `mount -t tmpfs tmpfs /dev/shm
     mount -t tmpfs -o mode=755 tmpfs private
     cd private; mkdir sdbc; touch node; mknod -m "$1" fuse c 10 229
     mount --bind fuse /dev/fuse; mount --bind -o ro "$2" node; mount --bind -o ro "$3" sdbc`,
    fuseMode,
    process.execPath,
    CHECKOUT,
  );
  box.command = box.command.map((path) =>
    path === process.execPath ? box.path('private/node') : box.path('private/sdbc', relative(CHECKOUT, path)),
  );

  return {
    /** Later commands run as an ordinary user who owns the sandbox. */
    dropRoot() {
      chownSync(box.dir, NOBODY, NOBODY);
      box.env.HOME = box.dir;
      box.prefix = [...enter, ...asUser(NOBODY)];
    },

    /** The sdbc processes, mounts and shared memory in the namespaces. */
    async leftovers() {
      const names = await box.sh('cat /proc/[0-9]*/comm 2>/dev/null || true');
      return [
        ...names.split('\n').filter((name) => !['', 'sh', 'cat'].includes(name)),
        ...mountsUnder(box.dir, pid).filter((mountpoint) => !mountpoint.startsWith(box.path('private'))),
        ...(await box.sh('find /dev/shm -type f')).split('\n').filter(Boolean),
      ];
    },
  };
}
