// How the kernels behind libfuse differ.
import { constants } from 'node:fs';
import { join } from 'node:path';
import { pageBytes } from '../../os/page-size.js';
import { Notifier } from '../notifier.js';
import type { PageKernel } from '../page-cache.js';
import type { OpenFiles } from './open-files.js';

export interface Platform {
  /** One handle serves every program that opens a file with the same access. */
  readonly sharesHandles: boolean;
  /** We are not told of O_SYNC and O_DSYNC, nor sent a sync for them, so every write must be durable. */
  readonly hidesSyncFlags: boolean;
  /** No open of ours could make it purge pages, so disks do without them, and cannot be mapped. */
  readonly neverPurges: boolean;
  readonly seekData: number;
  /** macOS's modes mean other things. */
  readonly hasFallocate: boolean;
}

export function platformNamed(name: NodeJS.Platform): Platform {
  const isMac = name === 'darwin';
  return {
    sharesHandles: isMac,
    hidesSyncFlags: isMac,
    neverPurges: isMac,
    seekData: isMac ? 4 : 3,
    hasFallocate: !isMac,
  };
}

/** No program has a use for these together. They mark the open that only drops pages, even a detached disk's. */
const DROPPING_FLAGS = constants.O_APPEND | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export function isDroppingOpen(flags: number): boolean {
  return (flags & (DROPPING_FLAGS | constants.O_WRONLY | constants.O_RDWR)) === DROPPING_FLAGS;
}

/** The bindings cannot notify the kernel, but an open can make it drop all of a file's pages. */
export function pageKernelFor(platform: Platform, files: OpenFiles, mountpoint: string): PageKernel {
  const notifier = new Notifier();
  return {
    pageBytes: pageBytes(),
    directHandles: platform.neverPurges ? 'all' : 'none',
    // It does unless they are asynchronous, which no binding lets them be.
    dropsAfterDirectWrites: true,
    dropsRanges: false,
    async drop(node, _start, _end, lane) {
      const path = files.pathOf(node);
      if (path === undefined) return;
      await notifier.drop(node, lane, { open: { path: join(mountpoint, path), flags: DROPPING_FLAGS } });
    },
    prepareToDrop: () => notifier.prepare(),
    isOnlySlow: () => notifier.isOnlySlow(),
  };
}
