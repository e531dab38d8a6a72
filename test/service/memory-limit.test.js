import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { chooseCacheSize } from '../../src/cache/size.js';
import { cgroupLimitBytes } from '../../src/os/memory-limit.js';
import { MIB } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const CGROUP_FILES = {
  'v2/a/memory.max': '900\n',
  'v2/a/memory.high': 'max\n',
  'v2/a/b:c/memory.max': 'max\n',
  'v2/a/b:c/memory.high': '800\n',
  'v2/a/b:c/d/memory.max': '1000\n',
  'v2/other/memory.max': '1\n',
  'v1/a/memory.stat': 'cache 2\nhierarchical_memory_limit 700\nhierarchical_memsw_limit 3\n',
};

test.each([
  ['0::/', 'v2', '/', Infinity],
  ['0::/a', 'v2', '/', 900],
  ['0::/a/b:c/d', 'v2', '/', 800],
  ['0::/a/gone', 'v2', '/', 900],
  ['0::/', 'v2/a', '/', 900],
  ['0::/box/b:c', 'v2/a', '/box', 800],
  ['0::/boxes', 'v2/a', '/box', Infinity],
  ['0::/../other', 'v2/a', '/', Infinity],
  ['5:cpu:/\n4:blkio,memory:/a\n0::/', 'v1', '/', 700],
  ['4:memory:/box', 'v1/a', '/box', 700],
  ['4:memory:/\n3:name=memory:/a', 'v1', '/', Infinity],
])('the limit of %j, where %s shows the cgroup %s, is %d', (membership, place, root, expected) => {
  const box = sandbox();
  for (const [path, text] of Object.entries(CGROUP_FILES)) {
    mkdirSync(dirname(box.path(path)), { recursive: true });
    writeFileSync(box.path(path), text);
  }
  const mount = { type: place.startsWith('v2') ? 'cgroup2' : 'cgroup', mountpoint: box.path(place), root };
  expect(cgroupLimitBytes(`${membership}\n`, [mount, { type: 'ext4', mountpoint: '/' }])).toBe(expected);
});

test.each([
  [Infinity, undefined, 256, /^$/],
  [832, undefined, 256, /^$/],
  [512, undefined, 149, /^the cache is 149 MiB, not 256 MiB, as the cgroup is limited to 512 MiB of memory$/],
  [256, undefined, 64, /is 64 MiB/],
  [128, undefined, 21, /is 21 MiB/],
  [48, undefined, 4, /do not fit.*allow more memory/],
  [256, 192, 192, /^$/],
  [256, 193, 193, /do not fit.*choose a smaller cache/],
])('under a limit of %d MiB, a wish for %s gives %d MiB', (limit, wanted, expected, notice) => {
  const { cacheBytes, cacheNotice = '' } = chooseCacheSize(wanted && wanted * MIB, {
    bytes: limit * MIB,
    holder: 'cgroup',
  });
  expect(cacheBytes).toBe(expected * MIB);
  expect(cacheNotice).toMatch(notice);
});

test('on a small machine the command, fstab, the library and the doctor agree', async () => {
  const box = sandbox();
  await isolate(box);
  box.image('disk.img', MIB);
  box.image('meminfo', 'MemTotal: 131072 kB\n');
  await box.sh('mount --bind meminfo /proc/meminfo');
  const notice = 'the cache is 21 MiB, not 256 MiB, as the machine has 128 MiB of memory';
  const [node] = box.command;
  const helper = [node, 'private/sdbc/dist/cli/mount-helper.cjs', 'mount.sdbc'];
  for (const command of [box.mountCommand(), helper]) {
    expect(outputOf(await box.run([...command, 'disk.img', 'mnt']))).toContain(notice);
    expect(JSON.parse(await box.sh('cat mnt/.sdctl/status')).cacheBytes).toBe(21 * MIB);
    await box.unmount();
  }
  const program = `import { createSd } from './private/sdbc/dist/index.js';
    await createSd({ onNotice: console.log }).shutdown();`;
  expect(outputOf(await box.run([node, '--input-type=module', '-e', program]))).toContain(notice);
  expect(outputOf(await box.sdbc('doctor'))).toContain(notice);
});
