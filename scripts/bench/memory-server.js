// Serves a disk in plain memory until it is unmounted.
// Usage: node memory-server.js kernel|fuse-native MOUNTPOINT SIZE_BYTES
import { serveKernel } from '../../dist/fuse/kernel/index.js';
import { mountNative } from '../../dist/fuse/native/index.js';
import { mountFuseDevice, resolveMountpoint } from '../../dist/os/mount.js';
import { MemoryFilesystem } from './memory-filesystem.js';

/** Mounts, unless the options hold the `fd` of a mount. */
export async function serve(fs, { transport, ...given }) {
  const options = { allowOther: false, poll: true, onError: console.error, ...given };
  if (transport === 'fuse-native') return mountNative(fs, options);
  return serveKernel(fs, { ...options, fd: options.fd ?? (await mountFuseDevice(options.mountpoint, options)) });
}

if (process.argv[1] === import.meta.filename) {
  const [transport, path, sizeBytes] = process.argv.slice(2);
  const served = await serve(new MemoryFilesystem(Number(sizeBytes)), {
    transport,
    mountpoint: resolveMountpoint(path),
  });
  await served.ready;
  await served.closed;
  process.exit();
}
