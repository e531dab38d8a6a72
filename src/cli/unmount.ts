import { unmountAndWait } from '../daemon/client.js';
import { resolveMountpoint } from '../os/mount.js';
import { stateDirectory } from './arguments.js';
import type { Invocation } from './command.js';
import { printLine } from './output.js';
import type { unmountOptions } from './table.js';

export function run({ operands: [mountpoint], options }: Invocation<typeof unmountOptions>): Promise<void> {
  return unmountAndWait(resolveMountpoint(mountpoint), {
    force: options.force,
    stateDir: stateDirectory(options['state-dir']),
    onNotice: printLine,
  });
}
