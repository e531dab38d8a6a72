// The test files of `vitest run --mode NAME`. Neither subset needs root, a mount, Linux or any program but Node.js.
const quick = [
  'cache/*',
  'cache-dir/store',
  'cli/{image-choices,mount-config,pair-options,size}',
  'crash/fingerprint',
  'formats/detect',
  'fuse/bench-report',
  'hba/faults',
  'http/addresses',
  'mirror/{formats,record-place}',
  'nbd/{replies,uri}',
  's3/settings',
  'scsi/{capabilities,disk-model,framework,recovery}',
  'sd/*',
  'service/control-input',
  'write-log/format',
];
const subsets = { quick, portable: [...quick, 'http/misbehaviour', 'sim/*'] };

/** Any other mode has every file. */
export function testFilesFor(mode) {
  return (Object.hasOwn(subsets, mode) ? subsets[mode] : ['**/*']).map((name) => `test/${name}.test.js`);
}
