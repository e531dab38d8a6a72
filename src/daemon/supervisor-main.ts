// The supervisor of a background mount. Its parent is the command, which leaves once the mount works.
import { once } from 'node:events';
import { keepHeapSmall, keepHeapSmallFor } from '../os/heap.js';
import type { MountConfig } from './config.js';
import { failureOf, sendToParent } from './messages.js';
import { Supervisor } from './supervisor.js';

const SETTLED_MS = 1000;

async function main(): Promise<void> {
  const [config] = (await once(process, 'message')) as [MountConfig];
  keepHeapSmallFor(config.images.length);
  let mounted = false;
  const supervisor = new Supervisor(config, false, (news) => {
    mounted ||= news.type === 'ready';
    void sendToParent(news);
    if (news.type === 'ready') setTimeout(keepHeapSmall, SETTLED_MS);
  });
  // The user has interrupted the command, and expects no mount.
  process.on('disconnect', () => {
    if (!mounted) supervisor.stop();
  });

  try {
    await supervisor.run();
    process.exit(0);
  } catch (error) {
    await sendToParent({ type: 'ended', failure: failureOf(error) });
    process.exit(1);
  }
}

void main();
