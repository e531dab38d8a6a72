import { recoverImages, recoverLogs } from '../daemon/recover.js';
import { imageOperand, optionalPath, stateDirectory } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
import { withProgress } from './progress.js';
import type { recoverOptions } from './table.js';

export function run({ operands, options }: Invocation<typeof recoverOptions>): Promise<void> {
  if (options.apply && options.discard) throw new UsageError('--apply and --discard are opposites; choose one');
  const images = operands.map(imageOperand);
  const overlay = optionalPath(options.overlay);
  if (overlay !== undefined && images.length > 1) throw new UsageError('an overlay has one IMAGE; give only that');
  const paths = overlay === undefined ? images.map(({ path }) => path) : [overlay];
  const base = overlay === undefined ? undefined : images[0];
  const cacheDirPath = optionalPath(options['cache-dir']);
  if (paths.length === 0 && cacheDirPath === undefined) throw new UsageError('give an IMAGE, or --cache-dir');
  if (paths.length === 0 && (options.apply || options.discard)) {
    throw new UsageError('--apply and --discard need the IMAGE that they are meant for');
  }
  return withProgress('Recovering', (listener) => {
    const how = {
      stateDir: stateDirectory(options['state-dir']),
      generationDir: optionalPath(options['generation-dir']),
      stale: options.apply ? 'apply' : options.discard ? 'discard' : 'refuse',
      format: options.format,
      keyFile: optionalPath(options['key-file']),
      base: base && (base.choices?.url ?? base.path),
      reach: {
        headerFile: optionalPath(options['header-file']),
        allowBacking: options['allow-backing'],
        offline: options.offline,
      },
      ...listener,
    } as const;
    if (paths.length === 0 && cacheDirPath !== undefined) return recoverLogs({ ...how, cacheDirPath });
    return recoverImages(paths, { ...how, cacheDirPath });
  });
}
