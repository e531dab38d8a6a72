// Filesystems whose files have another side, `far`, where they can be changed behind a mount's back.
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { isRunning, waitFor } from '../support/run.js';

/** Mounts `far` at `near` with sshfs, over a pipe to a local SFTP server. */
export async function sshfs(box, ...options) {
  for (const name of ['far', 'near']) mkdirSync(box.path(name), { recursive: true });
  const pidFile = box.path('sftp.pid');
  writeFileSync(box.path('no-ssh'), `#!/bin/sh\necho $$ >'${pidFile}'\nexec /usr/lib/openssh/sftp-server\n`);
  chmodSync(box.path('no-ssh'), 0o755);
  const words = ['-f', '-o', `ssh_command=${box.path('no-ssh')}`, ...options, `localhost:${box.path('far')}`, 'near'];
  const { child, done } = box.start(['sshfs', ...words]);
  await waitFor('sshfs', () => box.isMounted('near'));
  return {
    async disconnect() {
      const pid = Number(readFileSync(pidFile, 'utf8'));
      process.kill(pid, 'SIGKILL');
      await waitFor('the SFTP server to go', () => !isRunning(pid));
    },
    async die() {
      child.kill('SIGKILL');
      await done.catch(() => {});
      await box.sh('umount -cl near');
    },
  };
}

export async function rclone(box, cacheMode) {
  for (const name of ['far', 'near']) mkdirSync(box.path(name), { recursive: true });
  const cache = ['--cache-dir', box.path('cache'), '--vfs-cache-mode', cacheMode, '--vfs-write-back', '0'];
  box.start(['rclone', 'mount', '--config', '/dev/null', ...cache, box.path('far'), 'near']);
  await waitFor('rclone', () => box.isMounted('near'));
}
