import { resolve } from 'node:path';
import { chooseCacheSize } from '../cache/size.js';
import type { MountConfig, TransportName } from '../daemon/config.js';
import { quote } from '../os/errors.js';
import { resolveMountpoint } from '../os/mount.js';
import { NOCACHE, WRTHRU } from '../sd/flags.js';
import { MAX_CACHE_BYTES, MIN_CACHE_BYTES } from '../sd/limits.js';
import { isRemote } from '../storage/kinds.js';
import { fileAccess } from './access-options.js';
import { imageOperand, optionalPath, stateDirectory } from './arguments.js';
import { cacheDirectory } from './cache-dir-options.js';
import { type Invocation, UsageError } from './command.js';
import { choicesFor, withChoices } from './image-choices.js';
import { pairConfig } from './pair-options.js';
import { GIB, KIB, parseSize } from './size.js';
import type { mountOptions } from './table.js';

export type MountInvocation = Invocation<typeof mountOptions>;

const CACHE_SIZES = { minBytes: MIN_CACHE_BYTES, maxBytes: MAX_CACHE_BYTES };
const SECTOR_SIZES = { minBytes: 512, maxBytes: 64 * KIB };
const HINT_FLAGS = { wrthru: WRTHRU, nocache: NOCACHE, none: 0 };

function parseSectorSize(text: string): number {
  const bytes = parseSize(text, '--sector-size', SECTOR_SIZES);
  if ((bytes & (bytes - 1)) === 0) return bytes;
  throw new UsageError(`--sector-size ${quote(text)} is not a power of two; most disks have 512 or 4096`);
}

function chooseTransport(name: TransportName | 'auto', platform: NodeJS.Platform): TransportName {
  if (platform === 'linux') return name === 'auto' ? 'kernel' : name;
  if (name === 'kernel') throw new UsageError('--transport kernel needs Linux; leave the option out');
  return 'fuse-native';
}

export function mountConfig({ operands, options }: MountInvocation, platform = process.platform): MountConfig {
  const { 'cache-size': cacheSize, 'sector-size': sectorSize, 'dma-max': dmaMax, 'log-file': logFile } = options;
  const sectorBytes = sectorSize === undefined ? undefined : parseSectorSize(sectorSize);
  const transferSizes = { minBytes: sectorBytes ?? SECTOR_SIZES.minBytes, maxBytes: GIB };
  const mountpoint = operands[operands.length - 1];
  // It would be made, as directories with the address's secrets in their names.
  if (mountpoint.includes('://') && isRemote(mountpoint)) {
    throw new UsageError(`${quote(mountpoint)} is an address; give a directory as MOUNTPOINT after it`);
  }
  return {
    images: withChoices(operands.slice(0, -1).map(imageOperand), options),
    mountpoint: resolveMountpoint(mountpoint),
    ...chooseCacheSize(cacheSize === undefined ? undefined : parseSize(cacheSize, '--cache-size', CACHE_SIZES)),
    cacheDir: cacheDirectory(options),
    hints: options.hint.reduce((flags, hint) => flags | HINT_FLAGS[hint], 0),
    readOnly: false,
    ...choicesFor(options),
    partitions: options.partitions,
    access: fileAccess(options),
    allowOther: options['allow-other'],
    sectorBytes,
    dmaMaxBytes: dmaMax === undefined ? undefined : parseSize(dmaMax, '--dma-max', transferSizes),
    transport: chooseTransport(options.transport, platform),
    poll: !options['no-poll'],
    module: options.module,
    safeStore: !options['no-safe-store'],
    faults: options.faults,
    stateDir: stateDirectory(options['state-dir'], platform),
    storeDir: process.env.SDBC_STORE_DIR ? resolve(process.env.SDBC_STORE_DIR) : undefined,
    pair: pairConfig(options),
    generationDir: optionalPath(options['generation-dir']),
    logLevel: options['log-level'],
    logFile: optionalPath(logFile),
  };
}
