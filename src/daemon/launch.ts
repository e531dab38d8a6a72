// Starts a mount, from the command's process.
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { MAX_DISKS } from '../sd/limits.js';
import type { MountConfig } from './config.js';
import type { Listener } from './listener.js';
import { errorOf, type News } from './messages.js';
import { clearMountpoint, makeMountpoint } from './mountpoint.js';
import { refuseHiddenPaths } from './own-mount.js';
import { takeSupervisor } from './spawn.js';

/** Resolves once the mount works. */
export async function mountInBackground(config: MountConfig, listener: Listener): Promise<void> {
  const undo = await prepare(config, listener);
  const supervisor = takeSupervisor();
  let failure = new SdbcError('EIO', 'the supervisor ended without a word; try --foreground to see why');
  const mounted = await new Promise<boolean>((resolve) => {
    supervisor.on('error', () => resolve(false));
    supervisor.on('close', () => resolve(false));
    supervisor.on('message', (news: News) => {
      if (news.type === 'ready') resolve(true);
      else if (news.type === 'ended' && news.failure) failure = errorOf(news.failure);
      else tell(listener, news);
    });
    supervisor.send(config);
  });
  if (!mounted) {
    undo();
    throw failure;
  }
  supervisor.disconnect();
  supervisor.unref();
}

/** Resolves after a clean unmount. This process is the supervisor. */
export async function mountInForeground(config: MountConfig, listener: Listener): Promise<void> {
  const undo = await prepare(config, listener);
  const { Supervisor } = await import('./supervisor.js');
  const { takeReadinessSocket } = await import('./service-manager.js');
  // A service manager asks once, and then waits until its timeout.
  const keepsStopping = Boolean(process.env.NOTIFY_SOCKET);
  const reportReady = takeReadinessSocket();
  let mounted = false;
  try {
    await new Supervisor({ ...config, keepsStopping }, true, (news) => {
      if (news.type !== 'ready') return tell(listener, news);
      mounted = true;
      try {
        reportReady();
      } catch (error) {
        listener.onNotice(messageOf(error));
      }
    }).run();
  } finally {
    if (!mounted) undo();
  }
}

function tell(listener: Listener, news: News): void {
  if (news.type === 'notice') listener.onNotice(news.line);
  else if (news.type === 'progress') listener.onProgress?.(news);
}

/** Returns the function that undoes it. */
export async function prepare(config: MountConfig, listener: Listener): Promise<() => void> {
  checkImages(config);
  await refuseHiddenPaths(config);
  await clearMountpoint(config.mountpoint, listener.onNotice);
  return makeMountpoint(config.mountpoint);
}

function checkImages({ images }: MountConfig): void {
  if (images.length > MAX_DISKS) {
    throw new SdbcError('EMFILE', `a mount has at most ${MAX_DISKS} disks, not ${images.length}; use several mounts`);
  }
  const names = new Set<string>();
  for (const { name } of images) {
    if (names.has(name))
      throw new SdbcError('EEXIST', `two disks are named ${quote(name)}; choose names with NAME=PATH`);
    names.add(name);
  }
}
