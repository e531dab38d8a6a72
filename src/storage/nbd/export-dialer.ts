// Connections to a server that is not ours. Some end with their first client, so the first look's connection is kept.
import { Socket, type OnReadOpts } from 'node:net';
import { connectAbstract } from '../../os/abstract-socket.js';
import { toSdbcError } from '../../os/errors.js';
import { Connection, connectTo, socketFailure } from './connection.js';
import type { Dialer } from './nbd-medium.js';
import type { NbdAddress } from './uri.js';

function reach(endpoint: NbdAddress['endpoint'], onread: OnReadOpts): Socket {
  if (!('path' in endpoint && endpoint.path.startsWith('\0'))) return connectTo(endpoint, onread);
  try {
    const options = { fd: connectAbstract(endpoint.path), readable: true, writable: true, onread };
    return new Socket(options);
  } catch (error) {
    throw socketFailure(toSdbcError(error));
  }
}

export class ExportDialer implements Dialer {
  private kept: Connection | undefined;

  constructor(private readonly address: NbdAddress) {}

  async measure(): Promise<number> {
    this.kept ??= await Connection.open(this.address, undefined, reach);
    return this.kept.facts.sizeBytes;
  }

  dial(signal: AbortSignal): Promise<Connection> {
    const kept = this.takeKept();
    return kept?.isOpen ? Promise.resolve(kept) : Connection.open(this.address, signal, reach);
  }

  async close(): Promise<void> {
    await this.takeKept()?.close();
  }

  private takeKept(): Connection | undefined {
    const { kept } = this;
    this.kept = undefined;
    return kept;
  }
}
