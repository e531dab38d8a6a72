import { expect, test } from 'vitest';
import { findMount, unmount } from '../../dist/os/mount.js';
import { makeScratch, startServer } from '../fuse/harness.js';

test.each(['fuse-native', 'fuse-napi'])('%s takes a source as text, never as options', async (via) => {
  const source = '/a,ro "b" \\040 é\\';
  const { mountpoint } = await startServer(via, makeScratch(), { source });
  expect(findMount(mountpoint)).toMatchObject({ source, isSdbc: true });
  await unmount(mountpoint);
});
