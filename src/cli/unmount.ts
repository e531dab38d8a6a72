import { resolve } from 'node:path';
import { unmountAndWait } from '../daemon/client.js';
import { stateDirectory } from './arguments.js';
import type { Invocation } from './command.js';
import { printLine } from './output.js';
import type { unmountOptions } from './table.js';

export function run({ operands: [mountpoint], options }: Invocation<typeof unmountOptions>): Promise<void> {
  return unmountAndWait(resolve(mountpoint), {
    force: options.force,
    stateDir: stateDirectory(options['state-dir']),
    onNotice: printLine,
  });
}
