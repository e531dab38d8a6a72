// From an image's location to what a descriptor stands for.
import { attachMedium } from '../hba/attach-medium.js';
import { quote, SdbcError } from '../os/errors.js';
import { checkChoices } from './choices.js';
import { kindOf } from './kinds.js';
import { withOverlay } from './overlay/overlay.js';
import { IMAGE_FORMATS, respellFormat } from './qemu/formats.js';
import type { Storage, StorageOptions } from './storage.js';

export function imageStorage(location: string, options: StorageOptions): Storage {
  const { format: word } = options;
  const format = IMAGE_FORMATS.find((name) => name === respellFormat(String(word)));
  if (word !== undefined && format === undefined) {
    throw new SdbcError('EINVAL', `${quote(word)} is not a format; give one of ${IMAGE_FORMATS.join(', ')}`);
  }
  checkChoices(location, options);
  let renewed: string | undefined;
  const { source, ...placed } = withOverlay(location, options, (own) =>
    kindOf(location).source(location, { ...own, format, renewedUrl: () => renewed }),
  );
  return {
    ...placed,
    get readOnly() {
      return source.readOnly;
    },
    describe: () => source.describe(),
    renew: (url) => void (renewed = url),
    close: async () => source.close?.(),
    connect: async (how = {}) => attachMedium(await source.open(how), options),
  };
}
