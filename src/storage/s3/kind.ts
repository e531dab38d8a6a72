// An object in S3, or in a store like it. It is known again by its store, bucket and key, and by its version.
import type { Source, StorageKind } from '../storage.js';
import { formatS3Address, isS3Address, lastPartOf, parseS3Address } from './address.js';

export const s3Kind: StorageKind = {
  claims: isS3Address,

  parse(text) {
    const address = parseS3Address(text);
    return { location: formatS3Address(address), name: lastPartOf(address) };
  },

  localPathOf: () => undefined,

  // Which object the address means is known only once the shared files have been read.
  source(location, options) {
    let loading: Promise<Source> | undefined;
    const load = (): Promise<Source> =>
      (loading ??= import('./s3-source.js')
        .then(({ s3Source }) => s3Source(location, options))
        .catch((error) => {
          loading = undefined;
          throw error;
        }));
    return {
      readOnly: true,
      describe: async () => (await load()).describe(),
      open: async (how) => (await load()).open(how),
      close: async () => (await loading?.catch(() => undefined))?.close?.(),
    };
  },
};
