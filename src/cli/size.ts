import * as sizes from '../os/size.js';
import { asUsage } from './command.js';

export { formatSize, GIB, KIB, MIB, PIB } from '../os/size.js';

export function parseSize(text: string, what: string, range: sizes.SizeRange): number {
  return asUsage(() => sizes.parseSize(text, what, range));
}
