import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { sampled } from './length.js';
import { CHECKOUT } from './sandbox.js';

const installer = join(CHECKOUT, 'scripts/install-node22.js');
// The lock keeps two test files from installing at once.
const node22 = execFileSync('flock', [installer, process.execPath, installer], { encoding: 'utf8' }).trim();

/** Each way of serving a mount. `sparseCalls` says whether it passes on fallocate and lseek. */
export const transports = [
  { name: 'kernel', transport: 'kernel', sparseCalls: true },
  // From Node.js 22 on, fuse-napi serves this one too.
  { name: 'fuse-native', transport: 'fuse-native', sparseCalls: parseInt(process.versions.node) >= 22 },
  { name: 'fuse-napi', transport: 'fuse-native', sparseCalls: true, node: node22 },
].map((entry) => ({ ...entry, mountOptions: ['--transport', entry.transport] }));

/** For tests of what lies above the transports. The short run has the kernel's, and the bindings that are named. */
export function sampledTransports(...bindings) {
  return sampled(transports, ({ name }) => name === 'kernel' || bindings.includes(name));
}
