/** Each way of serving a mount. `sparseCalls` says whether it passes on fallocate and lseek. */
export const transports = [
  { name: 'kernel', transport: 'kernel', sparseCalls: true },
  { name: 'fuse-native', transport: 'fuse-native', sparseCalls: false },
].map((entry) => ({ ...entry, mountOptions: ['--transport', entry.transport] }));
