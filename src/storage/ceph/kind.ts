// A Ceph image, served by a qemu-nbd of our own. It is known again by its address and its witness blocks.
import { basename } from 'node:path';
import { remoteSource, type Remote } from '../nbd/remote-source.js';
import { QemuNbd } from '../qemu/qemu-nbd.js';
import { measure } from '../qemu/tools.js';
import type { StorageKind } from '../storage.js';
import { isRbd, parseRbd } from './address.js';

export const cephKind: StorageKind = {
  claims: isRbd,
  parse: (text) => ({ location: text, name: basename(parseRbd(text).image) }),
  localPathOf: () => undefined,

  source(location, options) {
    const image = { source: location, format: 'raw', readOnly: options.readOnly } as const;
    const remote: Remote = {
      identity: parseRbd(location).identity,
      measure: () => measure(image),
      dialer: () => new QemuNbd(() => Promise.resolve(image)),
    };
    return remoteSource(location, remote, options);
  },
};
