// An image on a web server. It is known again by its address, without the secrets, and by its version.
import { quote } from '../../os/errors.js';
import { objectSource } from '../object/object-source.js';
import { formatNamedBy } from '../qemu/detect-format.js';
import { prepareKeeper } from '../qemu/qemu-nbd.js';
import type { StorageKind } from '../storage.js';
import { isWebAddress, parseWebAddress } from './address.js';
import { HttpObject } from './http-object.js';
import { webEndpoint } from './web-endpoint.js';

export const httpKind: StorageKind = {
  claims: isWebAddress,

  parse(text) {
    const { location, name, url } = parseWebAddress(text);
    return { location, name, url: url?.href };
  },

  localPathOf: () => undefined,

  source(location, options) {
    if ((options.format ?? formatNamedBy(location) ?? 'raw') !== 'raw') prepareKeeper();
    const endpoint = webEndpoint(() => options.renewedUrl?.() ?? options.url ?? location, options.headerFile);
    const onAway = (reason: string): void => options.notice?.(`reads of ${quote(location)} are waiting: ${reason}`);
    return objectSource(new HttpObject(endpoint, { onAway }), location, options);
  },
};
