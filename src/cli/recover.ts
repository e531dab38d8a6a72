import { recoverImages } from '../daemon/recover.js';
import { imageOperand, optionalPath, stateDirectory } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
import { withProgress } from './progress.js';
import type { recoverOptions } from './table.js';

export function run({ operands, options }: Invocation<typeof recoverOptions>): Promise<void> {
  if (options.apply && options.discard) throw new UsageError('--apply and --discard are opposites; choose one');
  const paths = operands.map((text) => imageOperand(text).path);
  return withProgress('Recovering', (listener) =>
    recoverImages(paths, {
      stateDir: stateDirectory(options['state-dir']),
      generationDir: optionalPath(options['generation-dir']),
      stale: options.apply ? 'apply' : options.discard ? 'discard' : 'refuse',
      format: options.format,
      keyFile: optionalPath(options['key-file']),
      ...listener,
    }),
  );
}
