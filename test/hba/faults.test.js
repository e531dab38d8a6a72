import { describe, expect, test } from 'vitest';
import { injectFaults } from '../../src/hba/fault-injector.js';
import { FaultRules } from '../../src/hba/fault-rules.js';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { AbandonedTransfer, attachDisk, DevInfo, hbaAttachSetup, HbaFlag, Tran } from '../../src/scsi/index.ts';
import { DMA, RigAdapter } from '../scsi/rig.js';
import { filled, ManualClock, readBack, settle, track, twinDisk } from '../scsi/twins.js';

describe('rules', () => {
  test('add up, read back in a form that applies, and clear', () => {
    const [rules, copy] = [new FaultRules(), new FaultRules()];
    expect(`${rules}`).toBe('none');
    rules.apply('WRITE  eio\r\n\r\n Read EIO 08 16 \nhang\ndelay 5');
    rules.apply('write EIO\nqfull 3\ndelay 7\nsync enospc');
    expect(`${rules}`).toBe('write EIO\nread EIO 8 16\nsync ENOSPC\ndelay 7\nqfull 3\nhang');
    copy.apply(`${rules}`);
    expect(`${copy}`).toBe(`${rules}`);
    rules.apply('None');
    expect(`${rules}`).toBe('none');
  });

  const NONSENSE = `,write,write EWHAT,write EIO 1,write EIO 1 0,read EIO -1 2,sync EIO 1 2,delay,delay 1e3,
    delay 99999999999,qfull x,hang 1,none none,constructor,none\nbogus,write EIO\nbogus`;
  test.each(NONSENSE.split(','))('%j changes nothing', (text) => {
    const rules = new FaultRules();
    rules.apply('read EIO');
    const oneLine = expect.stringMatching(/^[^\n]+$/);
    expect(() => rules.apply(text)).toThrow(expect.objectContaining({ code: 'EINVAL', message: oneLine }));
    expect(`${rules}`).toBe('read EIO');
  });
});

describe('the injector', () => {
  async function faulty(text, options) {
    const faults = new FaultRules();
    faults.apply(text);
    return { faults, ...(await twinDisk({ faults, ...options })) };
  }

  test.each([
    ['write EIO', 'done EIO EIO EIO EIO done EIO'],
    ['write ENOSPC 16 1', 'done done ENOSPC done ENOSPC done done'],
    ['read EIO 7 1', 'EIO done done done done done done'],
    ['read EIO 8 1', 'done done done done done done done'],
    ['sync EDQUOT', 'done done done EDQUOT done EDQUOT EDQUOT'],
  ])('%s, with and without automatic sense', async (text, expected) => {
    for (const autoSense of [1, 0]) {
      const { disk } = await faulty(text, { sectorBytes: 4096 });
      disk.setCapability('auto-rqsense', autoSense);
      const outcomes = [];
      for (const call of [
        () => readBack(disk, 0, 4096),
        () => disk.write(8, [filled(1, 4096)], false),
        () => disk.write(16, [filled(1, 4096)], false),
        () => disk.write(24, [filled(1, 4096)], true),
        () => disk.zero(8, 16),
        () => disk.sync(),
        () => disk.grow(2 ** 21),
      ]) {
        outcomes.push(track(call()));
        await settle();
      }
      expect(outcomes.map(({ state }) => state).join(' ')).toBe(expected);
    }
  });

  test('delay holds each command, survives a reset, and ends at none', async () => {
    const { disk, clock, faults } = await faulty('delay 100');
    const first = track(readBack(disk, 0));
    await disk.reset('target');
    await clock.advance(99);
    expect(first.state).toBe('pending');
    await clock.advance(101);
    const second = track(readBack(disk, 0));
    faults.apply('none');
    await settle();
    expect([first.state, second.state]).toEqual(['done', 'done']);
  });

  test('qfull is used up by retries', async () => {
    const { disk, clock, faults } = await faulty('qfull 3');
    const read = track(readBack(disk, 0));
    await clock.advance(100);
    expect(`${faults}`).toBe('qfull 1');
    await clock.advance(200);
    expect([read.state, `${faults}`]).toEqual(['done', 'none']);
  });

  test('hang outlasts aborts and resets, and none lets the commands go on', async () => {
    const { disk, clock, faults, medium } = await faulty('hang');
    const sync = track(disk.sync());
    const late = track(disk.write(0, [filled(1)], false));
    await clock.advance(34_000);
    expect(late.error).toBeInstanceOf(AbandonedTransfer);
    const fresh = track(disk.write(1, [filled(2)], false));
    faults.apply('none');
    await clock.advance(10);
    await late.error.released;
    expect([fresh.state, medium.bytes[0], medium.bytes[512]]).toEqual(['done', 1, 2]);
    expect(sync.state).toBe('ETIMEDOUT');
    await disk.sync();
  });

  test('a write that hung on a closed disk never lands, and the rules carry over to the next attach', async () => {
    const { disk, clock, faults, medium } = await faulty('hang');
    const write = track(disk.write(0, [filled(1)], false));
    await disk.close();
    expect(medium.closed).toBe(true);
    const again = await attachMedium(medium, { readOnly: false, faults, clock });
    const read = track(readBack(again, 0));
    await settle();
    expect(read.state).toBe('pending');
    faults.apply('none');
    await settle();
    expect([write.state, read.state, medium.bytes[0]]).toEqual(['ENXIO', 'done', 0]);
  });

  test("it wraps any adapter, and passes on that one's vectors and refusals", async () => {
    const [faults, clock, dip, adapter] = [new FaultRules(), new ManualClock(), new DevInfo('any'), new RigAdapter()];
    adapter.tgtInit = (device) => (device.tran.tgtPrivate = 'mine');
    hbaAttachSetup(dip, DMA, injectFaults(adapter, faults, clock), HbaFlag.CLONE);
    const disk = await attachDisk(dip, { clock });
    expect([adapter.dip === dip, adapter.device.tran.tgtPrivate, disk.getCapability('lun-reset')]).toEqual([
      true,
      'mine',
      -1,
    ]);
    faults.apply('delay 5');
    adapter.script(
      () => Tran.BUSY,
      () => Tran.FATAL,
    );
    const read = track(readBack(disk, 0));
    await clock.advance(20);
    expect([read.state, adapter.operations()]).toEqual(['EIO', ['read', 'read']]);
  });
});
