// What can be chosen for each image. The command line, fstab and `.sdctl/open` all take their words from this table.
import { IMAGE_FORMATS, respellFormat } from '../storage/qemu/formats.js';
import type { ImageChoices } from '../storage/storage.js';

export interface ImageOption {
  /** Where its value goes. */
  readonly perImage: keyof ImageChoices;
  readonly summary: string;
  /** What the value is called. A `FILE` is made absolute, and an option without a value is a flag. */
  readonly value?: string;
  readonly choices?: readonly string[];
  readonly respell?: (word: string) => string;
  /** Given without a name, it holds for the images beside it, and for none that is opened later. */
  readonly isNotInherited?: true;
}

export const imageOptions = {
  format: {
    perImage: 'format',
    value: 'FORMAT',
    choices: IMAGE_FORMATS,
    respell: respellFormat,
    summary: 'The format of every image, or of disk NAME; by default what its extension and its header both say',
  },
  'key-file': { perImage: 'keyFile', value: 'FILE', summary: 'Holds the passphrase of every image, or of disk NAME' },
  'read-only': { perImage: 'readOnly', summary: 'Refuse writes to every disk, or to disk NAME' },
  exclusive: {
    perImage: 'exclusive',
    summary: 'Promise that only mounts with this cache directory write every image, or disk NAME',
  },
  'header-file': {
    perImage: 'headerFile',
    value: 'FILE',
    isNotInherited: true,
    summary: 'Holds HTTP headers, such as a bearer token, for every image, or for disk NAME',
  },
  'allow-backing': {
    perImage: 'allowBacking',
    isNotInherited: true,
    summary: 'Let every HTTP or S3 image, or disk NAME, name a backing or data file',
  },
  offline: {
    perImage: 'offline',
    summary: 'Read every HTTP or S3 image, or disk NAME, from the cache directory alone',
  },
  overlay: {
    perImage: 'overlay',
    value: 'FILE',
    isNotInherited: true,
    summary: 'A qcow2 file, made if it is missing, that takes the writes to the one image, or to disk NAME',
  },
  snapshot: {
    perImage: 'snapshot',
    summary: 'Keep the writes to every disk, or to disk NAME, only until the mount ends',
  },
} as const satisfies Record<string, ImageOption>;
