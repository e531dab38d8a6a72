import { lazyFunction } from './libc.js';

/** The size of the kernel's pages: 4, 16 or 64 KiB. */
export const pageBytes = lazyFunction<[]>('int getpagesize()');
