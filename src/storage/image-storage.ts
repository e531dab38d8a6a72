// From an image's location to what a descriptor stands for.
import { attachMedium } from '../hba/attach-medium.js';
import { quote, SdbcError } from '../os/errors.js';
import { kindOf } from './kinds.js';
import { IMAGE_FORMATS } from './qemu/formats.js';
import type { Storage, StorageOptions } from './storage.js';

export function imageStorage(location: string, options: StorageOptions): Storage {
  const { format } = options;
  if (format !== undefined && !IMAGE_FORMATS.includes(format)) {
    throw new SdbcError('EINVAL', `${quote(format)} is not a format; give one of ${IMAGE_FORMATS.join(', ')}`);
  }
  const source = kindOf(location).source(location, options);
  return {
    path: location,
    get readOnly() {
      return source.readOnly;
    },
    describe: () => source.describe(),
    connect: async (how = {}) => attachMedium(await source.open(how), options),
  };
}
