// The transport that speaks Linux's FUSE protocol itself, on the event loop.
import type { Filesystem } from '../../fs/filesystem.js';
import { adoptDescriptor } from '../../os/descriptors.js';
import { operationFor } from './operations.js';
import { type KernelOptions, type KernelTransport, Session } from './session.js';

export type { KernelOptions, KernelTransport };

export function serveKernel(fs: Filesystem, options: KernelOptions): KernelTransport {
  adoptDescriptor(options.fd);
  return new Session(fs, options, operationFor);
}
