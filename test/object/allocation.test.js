import { expect, test } from 'vitest';
import { Allocation } from '../../src/fs/allocation.js';
import { GIB, TIB } from '../support/bytes.js';

test.each([
  ['a file is mapped to its end', { path: '/disk.qcow2' }, 512, TIB / 2],
  ['an image on a server is mapped up to 8 GiB of data', { path: 'http://127.0.0.1/disk.qcow2' }, 7, TIB - 6 * GIB],
  ['so is one under an overlay', { path: '/top.qcow2', overlay: { base: 's3://bucket/disk' } }, 7, TIB - 6 * GIB],
])('for st_blocks, %s', async (_, storage, expectedRuns, expectedBytes) => {
  const lengthFbas = (2 * GIB) / 512;
  let runs = 0;
  const device = { extentAt: async () => ({ mapped: runs++ % 2 === 0, lengthFbas }) };
  const disk = { storage, sizeBytes: TIB, sizeFbas: TIB / 512, stats: { dirtyBytes: 0 }, attachedDevice: () => device };
  const allocation = new Allocation(disk);
  await allocation.measure();
  expect([runs, allocation.estimate()]).toEqual([expectedRuns, expectedBytes]);
});
