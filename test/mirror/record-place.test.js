import { expect, test } from 'vitest';
import { sharedRecordFileFor } from '../../src/mirror/record.js';
import { isLoopback } from '../../src/mirror/tls.js';

const device = { location: '/dev/sdb', hasLocks: false };
const stateDir = '/state';

test('a disk that is not a file needs a chosen place for its record, unless the peer is on this machine', () => {
  expect(() => sharedRecordFileFor(device, { stateDir }, false)).toThrow(/--generation-dir/);
  expect(sharedRecordFileFor(device, { stateDir, generationDir: '/both' }, false).path).toMatch(/^\/both\//);
  expect(sharedRecordFileFor(device, { stateDir }, true).path).toMatch(/^\/state\//);
  expect(sharedRecordFileFor({ location: '/a.img', hasLocks: true }, { stateDir }, false).path).toBe(
    '/a.img.sdbc-generation',
  );
});

test('only loopback counts as this machine', () => {
  const hosts = ['localhost', '127.0.0.2', '::1', 'node-b', '127.example'];
  expect(hosts.map((host) => isLoopback({ host }))).toEqual([true, true, true, false, false]);
});
