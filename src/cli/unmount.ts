import { unmountAndWait } from '../daemon/unmount.js';
import { resolveMountpoint } from '../os/mount.js';
import { stateDirectory } from './arguments.js';
import type { Invocation } from './command.js';
import { withProgress } from './progress.js';
import type { unmountOptions } from './table.js';

export function run({ operands: [mountpoint], options }: Invocation<typeof unmountOptions>): Promise<void> {
  return withProgress('Writing', (listener) =>
    unmountAndWait(resolveMountpoint(mountpoint), {
      force: options.force,
      stateDir: stateDirectory(options['state-dir']),
      ...listener,
    }),
  );
}
