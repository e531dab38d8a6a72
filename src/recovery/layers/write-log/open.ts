import type { OpenLayer } from '../layer.js';

export const openWriteLog: OpenLayer = () => Promise.resolve(undefined);
