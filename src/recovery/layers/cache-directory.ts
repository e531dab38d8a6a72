import type { OpenLayer } from './layer.js';

export const openCacheDirectory: OpenLayer = () => Promise.resolve(undefined);
