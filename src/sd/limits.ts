export const MAX_DISKS = 1024;
export const MAX_IMAGE_BYTES = 2 ** 50;
export const MIN_CACHE_BYTES = 256 * 2 ** 10;
export const MAX_CACHE_BYTES = 16 * 2 ** 30;
export const DEFAULT_CACHE_BYTES = 256 * 2 ** 20;
