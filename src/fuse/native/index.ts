// The portable transport: libfuse, through fuse-napi or fuse-native. A process can serve one such mount, and must
// end with process.exit(), as the bindings hold the event loop open. Their own unmount is never used: it is lazy.
import type { Filesystem } from '../../fs/filesystem.js';
import { systemClock } from '../../os/clock.js';
import { messageOf, quote, SdbcError } from '../../os/errors.js';
import { waitUntilReleased } from '../../os/libfuse-mount.js';
import { checkFuseDevice, libfuseOptions, type MountOptions } from '../../os/mount.js';
import { PageCache } from '../page-cache.js';
import type { ErrorListener, Transport } from '../transport.js';
import { loadBinding } from './binding.js';
import { FileCalls } from './file-calls.js';
import { OpenFiles } from './open-files.js';
import { operationsFor } from './operations.js';
import { pageKernelFor, platformNamed } from './platforms.js';

export interface NativeOptions extends MountOptions {
  readonly mountpoint: string;
  readonly onError: ErrorListener;
  /** For tests: whose kernel to behave for. */
  readonly platform?: NodeJS.Platform;
}

/** We cannot tell the kernel when names and attributes change. */
const NO_METADATA_CACHE = ['attr_timeout=0', 'entry_timeout=0', 'negative_timeout=0'];
/** fuse-native would cut a longer one short, and mount somewhere else. */
const MAX_MOUNTPOINT_BYTES = 1022;

/** The package that `mountNative` would use, if either loads. */
export function nativeBinding(): string | undefined {
  return loadBinding()?.name;
}

export async function mountNative(fs: Filesystem, options: NativeOptions): Promise<Transport> {
  const { mountpoint, onError } = options;
  const { name, binding } = loadBinding() ?? failWithoutBinding();
  if (Buffer.byteLength(mountpoint) > MAX_MOUNTPOINT_BYTES) {
    throw new SdbcError(
      'ENAMETOOLONG',
      `${name} takes mountpoints up to ${MAX_MOUNTPOINT_BYTES} bytes; use a shorter one`,
    );
  }
  checkFuseDevice();

  const platform = platformNamed(options.platform ?? process.platform);
  const files = new OpenFiles(fs);
  const pageCache = new PageCache(fs, pageKernelFor(platform, files, mountpoint), systemClock, false);
  // fuse-napi does not hold the event loop open while it mounts.
  const keepAlive = setInterval(() => {}, 1000);
  try {
    const operations = operationsFor(new FileCalls(fs, files, pageCache, binding, platform), onError);
    await binding.mount(mountpoint, operations, [...libfuseOptions(options), ...NO_METADATA_CACHE], onError);
  } catch (error) {
    const cure = options.allowOther ? 'check user_allow_other in /etc/fuse.conf' : 'check that the directory is yours';
    const problem = `${name} cannot mount on ${quote(mountpoint)}: ${quote(messageOf(error))}`;
    throw new SdbcError('EIO', `${problem}; ${cure}, and run "sdbc doctor"`, { cause: error });
  } finally {
    clearInterval(keepAlive);
  }
  return { ready: Promise.resolve(), closed: waitUntilReleased(mountpoint) };
}

function failWithoutBinding(): never {
  const cure =
    process.platform === 'darwin'
      ? 'install macFUSE, and reinstall sdbc under Node.js 22 or later'
      : 'use --transport kernel, or install libfuse2 and reinstall sdbc with its optional dependencies';
  throw new SdbcError('ENOENT', `neither fuse-napi nor fuse-native loads; ${cure}`);
}
