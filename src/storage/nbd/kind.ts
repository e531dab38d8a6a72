// An NBD export. It is known again by its address and its witness blocks.
import { basename } from 'node:path';
import type { StorageKind } from '../storage.js';
import { ExportDialer } from './export-dialer.js';
import { remoteSource, type Remote } from './remote-source.js';
import { formatNbdUri, isNbdUri, parseNbdUri } from './uri.js';

export const nbdKind: StorageKind = {
  claims: isNbdUri,

  parse(text, baseDir) {
    const address = parseNbdUri(text, baseDir);
    const { endpoint, exportName } = address;
    const server = 'path' in endpoint ? basename(endpoint.path.replace('\0', '')) : endpoint.host;
    return { location: formatNbdUri(address), name: basename(exportName) || server };
  },

  localPathOf(location) {
    const { endpoint } = parseNbdUri(location);
    return 'path' in endpoint && endpoint.path.startsWith('/') ? endpoint.path : undefined;
  },

  source(location, options) {
    const address = parseNbdUri(location);
    const dialer = new ExportDialer(address);
    const remote: Remote = {
      // How the export is reached securely does not make it another.
      identity: formatNbdUri({ ...address, tls: undefined }),
      measure: () => dialer.measure(),
      dialer: () => dialer,
      close: () => dialer.close(),
    };
    return remoteSource(location, remote, options);
  },
};
