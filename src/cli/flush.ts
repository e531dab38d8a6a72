import { flushDisks } from '../daemon/flush.js';
import { resolveMountpoint } from '../os/mount.js';
import type { Invocation } from './command.js';
import { withProgress } from './progress.js';

export function run({ operands: [mountpoint, ...names] }: Invocation): Promise<void> {
  return withProgress('Writing', (listener) => flushDisks(resolveMountpoint(mountpoint), names, listener));
}
