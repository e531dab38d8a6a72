import { describe, expect, test } from 'vitest';
import { DONE, FORCED_WRTHRU, HIT, NOBLOCK, NOCACHE, PENDING, WRBUF, WRTHRU } from '../../src/index.js';
import { settle } from '../scsi/twins.js';
import { expectBytes, patched } from '../support/bytes.js';
import { expectCode, fbas, fill, MODULES, rig, SMALLEST_CACHE } from './rig.js';

describe.each(MODULES)('hints with the %s module', (module) => {
  test("a disk's hints and the node's are set, read and cleared apart", async () => {
    const { sd, cd, addDisk } = await rig({ module });
    const other = await addDisk();
    const hints = () => [sd.getCdHint(cd), sd.getCdHint(other.cd), sd.getNodeHint()];
    expect(hints()).toEqual([0, 0, 0]);
    sd.setHint(cd, WRTHRU);
    sd.setHint(cd, NOCACHE);
    sd.setNodeHint(FORCED_WRTHRU | NOCACHE);
    expect(hints()).toEqual([WRTHRU | NOCACHE, 0, FORCED_WRTHRU | NOCACHE]);
    sd.clearHint(cd, NOCACHE);
    sd.clearNodeHint(FORCED_WRTHRU);
    expect(hints()).toEqual([WRTHRU, 0, NOCACHE]);
  });

  test('what is no hint for its subject is EINVAL', async () => {
    const { sd, cd } = await rig({ module });
    for (const call of ['setHint', 'clearHint']) await expectCode(() => sd[call](cd, FORCED_WRTHRU), 'EINVAL');
    for (const call of ['setNodeHint', 'clearNodeHint']) await expectCode(() => sd[call](WRBUF), 'EINVAL');
    for (const call of ['setHint', 'clearHint', 'getCdHint']) await expectCode(() => sd[call](9, WRTHRU), 'EINVAL');
  });

  test.each([
    ['WRTHRU on the node', { set: (sd) => sd.setNodeHint(WRTHRU) }],
    ['FORCED_WRTHRU on the node', { set: (sd) => sd.setNodeHint(FORCED_WRTHRU) }],
    ['WRTHRU on the disk', { set: (sd, cd) => sd.setHint(cd, WRTHRU) }],
    ['WRTHRU on the buffer', { allocFlags: WRTHRU }],
    ['WRTHRU on the write', { writeFlags: WRTHRU }],
  ])('with %s a write ends only when it is durable', async (_, { set, allocFlags = 0, writeFlags = 0 }) => {
    const { sd, cd, medium, original } = await rig({ module });
    set?.(sd, cd);
    const handle = sd.allocBuf(cd, 3, 9, WRBUF | allocFlags);
    fill(handle, fbas(9, 1));
    expect(await sd.write(handle, 3, 9, writeFlags)).toBe(DONE);
    expectBytes(medium.durable, patched(original, fbas(9, 1), 3 * 512));
    expect(sd.write(handle, 3, 9, writeFlags | NOBLOCK)).toBe(PENDING);
    await settle();
    expect(handle.status).toBe(DONE);
  });
});

test("write-back returns when WRTHRU is cleared, and one disk's WRTHRU leaves another alone", async () => {
  const { sd, cd, put, addDisk } = await rig();
  const other = await addDisk();
  sd.setHint(cd, WRTHRU);
  expect([await put(0, fbas(8)), await other.put(0, fbas(8))]).toEqual([DONE, HIT]);
  sd.clearHint(cd, WRTHRU);
  expect(await put(0, fbas(8))).toBe(HIT);
});

describe.each(['read', 'write'])('a %s of many times the cache', (kind) => {
  /** How many of 32 blocks, each used once before the scan, are gone after it. */
  async function evictedBy({ set, flags = 0 }) {
    const { sd, cd, get, addDisk } = await rig({ cacheBytes: SMALLEST_CACHE });
    const scanned = await addDisk();
    await get(0, 256);
    set?.(sd, scanned.cd);
    for (let fba = 0; fba < 2048; fba += 8) {
      await (kind === 'read' ? scanned.get(fba, 8, flags) : scanned.put(fba, fbas(8), flags));
      await sd.flush();
    }
    const before = sd.stats(cd).diskReadBytes;
    await get(0, 256);
    return (sd.stats(cd).diskReadBytes - before) / 4096;
  }

  test('evicts other blocks', async () => expect(await evictedBy({})).toBe(32));

  test.each([
    ['access', { flags: NOCACHE }],
    ['disk', { set: (sd, cd) => sd.setHint(cd, NOCACHE) }],
    ['node', { set: (sd) => sd.setNodeHint(NOCACHE) }],
  ])('reuses its own blocks with NOCACHE on the %s', async (_, how) => expect(await evictedBy(how)).toBe(0));
});
