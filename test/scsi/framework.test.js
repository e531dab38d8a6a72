// scsi_hba_attach_setup(9F) and scsi_hba_tran(9S), a test for each statement.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { describe, expect, test, vi } from 'vitest';
import { MediumAdapter } from '../../src/hba/medium-adapter.js';
import * as scsi from '../../src/scsi/index.ts';
import { DMA, rig, RigAdapter } from './rig.js';
import { filled, ManualClock, MemoryMedium, readBack, settle, track } from './twins.js';

const { attachDisk, DevInfo, hbaAttach, hbaAttachSetup, hbaDetach, HbaFlag, Packet, Reset, Tran } = scsi;
const withCode = (code) => expect.objectContaining({ code });

/** Vectors that only note their names. */
function noting(log, ...names) {
  return Object.fromEntries(names.map((name) => [name, () => log.push(name) > 0]));
}

describe('attach and detach', () => {
  test('each instance has its own DMA attributes and vector', async () => {
    const [small, large] = [await rig({ dma: { maxTransferBytes: 1024 } }), await rig()];
    for (const { adapter, disk } of [small, large]) {
      adapter.script();
      await readBack(disk, 0, 4096);
    }
    expect([small.adapter.seen.length, large.adapter.seen.length]).toEqual([4, 1]);
  });

  test('the older hbaAttach registers limits, and one segment a packet', async () => {
    const [dip, adapter] = [new DevInfo('old'), new RigAdapter()];
    hbaAttach(dip, { maxTransferBytes: 8192, granularityBytes: 512 }, adapter);
    const disk = await attachDisk(dip);
    adapter.script();
    await disk.write(0, [filled(1), filled(2, 16384)], false);
    expect(adapter.seen.map(({ blocks, data }) => `${blocks}/${data.length}`)).toEqual(['1/1', '16/1', '16/1']);
    await disk.close();
  });

  test('hba_options must be null', () => {
    expect(() => hbaAttach(new DevInfo('x'), DMA, new RigAdapter(), 0, {})).toThrow(withCode('EINVAL'));
  });

  test('a node that has bus operations already is refused', async () => {
    const { dip } = await rig();
    expect(() => hbaAttachSetup(dip, DMA, new RigAdapter())).toThrow(/attached already/);
  });

  test.each([
    ['an unknown flag', {}, {}, 0x1000],
    ['CDB without setupPkt', {}, {}, HbaFlag.CDB],
    ['SCB without setupPkt', {}, {}, HbaFlag.SCB],
    ['no start', {}, { start: undefined }, 0],
    ['no getCap', {}, { getCap: undefined }, 0],
    ['no setCap', {}, { setCap: undefined }, 0],
    ['no segments', { maxSegments: 0 }, {}, 0],
    ['an odd granularity', { granularityBytes: 1000 }, {}, 0],
    ['less than a sector', { maxTransferBytes: 100 }, {}, 0],
  ])('attaching fails, and changes nothing, with %s', (_name, dma, vectors, flags) => {
    const dip = new DevInfo('x');
    const adapter = Object.assign(new RigAdapter(), vectors);
    expect(() => hbaAttachSetup(dip, { ...DMA, ...dma }, adapter, flags)).toThrow(withCode('EINVAL'));
    expect([dip.properties.size, adapter.dip]).toEqual([0, undefined]);
  });

  test('attaching adds the properties', async () => {
    expect(Object.fromEntries((await rig()).dip.properties)).toEqual({
      'scsi-options': 0x107ff8,
      'scsi-reset-delay': 3000,
      'scsi-selection-timeout': 250,
      'scsi-initiator-id': 7,
    });
  });

  test('a property that the node has is kept', async () => {
    expect((await rig({ properties: { 'scsi-options': 0 } })).dip.properties.get('scsi-options')).toBe(0);
  });

  test('scsi-options has its thirteen bits', () => {
    const speeds = { FAST: 0x100, FAST20: 0x400, FAST40: 0x800, FAST80: 0x1000, FAST160: 0x2000, FAST320: 0x4000 };
    const others = { DR: 8, LINK: 0x10, SYNC: 0x20, PARITY: 0x40, TAG: 0x80, WIDE: 0x200, QAS: 0x100000 };
    expect(scsi.ScsiOption).toEqual({ ...speeds, ...others });
  });

  test('hbaDetach removes the vector, after which no request is taken', async () => {
    const { dip, disk, adapter } = await rig();
    expect(adapter.dip).toBe(dip);
    expect(() => hbaDetach(dip)).toThrow(withCode('EBUSY'));
    await disk.close();
    hbaDetach(dip);
    adapter.script();
    await expect(readBack(disk, 0)).rejects.toEqual(withCode('ENXIO'));
    await expect(attachDisk(dip)).rejects.toEqual(withCode('ENXIO'));
    expect([adapter.dip, adapter.seen, disk.getCapability('dma-max')]).toEqual([undefined, [], -1]);
    expect(() => hbaDetach(dip)).toThrow(withCode('ENXIO'));
  });

  test('a target has one driver', async () => {
    await expect(attachDisk((await rig()).dip)).rejects.toEqual(withCode('EBUSY'));
  });
});

describe('cloning', () => {
  test('each target has a clone from before tgtInit, with its own tgtPrivate and sd, and the shared hbaPrivate', async () => {
    const hbaPrivate = {};
    const tgtInit = (device) => (device.tran.tgtPrivate = `target ${device.target}`);
    const { dip, adapter, clock, device } = await rig({ flags: HbaFlag.CLONE, vectors: { tgtInit, hbaPrivate } });
    await attachDisk(dip, { target: 1, clock });
    for (const each of [device, adapter.device]) {
      expect(each.tran.tgtPrivate).toBe(`target ${each.target}`);
      expect([each.tran.sd === each, each.tran.hbaPrivate === hbaPrivate, each.tran.dip === dip]).not.toContain(false);
    }
    expect([adapter.device.target, adapter.tgtPrivate, adapter.sd]).toEqual([1, undefined, undefined]);
  });

  test('without the flag there is one vector, and no sd', async () => {
    const { adapter, device } = await rig();
    expect([device.tran === adapter, device.tran.sd]).toEqual([true, undefined]);
  });
});

describe('targets', () => {
  test('tgtInit, tgtProbe and tgtFree run once each, in order', async () => {
    const log = [];
    const tgtProbe = (_device, probe) => log.push('tgtProbe') && probe();
    const { disk, adapter } = await rig({ vectors: { ...noting(log, 'tgtInit', 'tgtFree'), tgtProbe } });
    await Promise.all([disk.close(), disk.close()]);
    expect(log).toEqual(['tgtInit', 'tgtProbe', 'tgtFree']);
    expect(adapter.operations().slice(0, 3)).toEqual(['inquiry', 'test-unit-ready', 'read-capacity-16']);
  });

  test('tgtInit can refuse a target', async () => {
    const [tgtFree, onDetached] = [vi.fn(), vi.fn()];
    const tgtInit = () => {
      throw new scsi.SdbcError('ENODEV', 'no');
    };
    await expect(rig({ vectors: { tgtInit, tgtFree }, onDetached })).rejects.toEqual(withCode('ENODEV'));
    expect([tgtFree.mock.calls.length, onDetached.mock.calls.length]).toEqual([0, 1]);
  });

  test('a target that tgtProbe does not find is freed', async () => {
    const tgtFree = vi.fn();
    await expect(rig({ vectors: { tgtProbe: async () => false, tgtFree } })).rejects.toEqual(withCode('ENXIO'));
    expect(tgtFree).toHaveBeenCalledOnce();
  });
});

describe('packets', () => {
  const POOLED = ['pktConstructor', 'setupPkt', 'teardownPkt', 'pktDestructor'];
  const OLDER = ['syncPkt', 'dmaFree', 'destroyPkt'];
  const flags = HbaFlag.CDB | HbaFlag.SCB;

  test('a packet is constructed once, set up and torn down for each use, and destroyed once; no older vector runs', async () => {
    const log = [];
    const { disk, adapter } = await rig({ flags, vectors: noting(log, ...POOLED, ...OLDER, 'initPkt') });
    await readBack(disk, 0);
    await disk.close();
    expect(log).toEqual([
      'pktConstructor',
      ...adapter.seen.flatMap(() => ['setupPkt', 'teardownPkt']),
      'pktDestructor',
    ]);
  });

  test.each([0, HbaFlag.CDB, HbaFlag.SCB, flags])(
    'flags %i choose the areas allocated; hbaLen sizes haPrivate',
    async (flags) => {
      let lengths;
      const pktConstructor = (packet) => {
        lengths = [packet.cdb.length, packet.scb.length, packet.haPrivate.length];
        Object.assign(packet, { cdb: Buffer.alloc(16), scb: Buffer.alloc(32) });
      };
      await rig({ flags, vectors: { pktConstructor, setupPkt: () => true, hbaLen: 40 } });
      expect(lengths).toEqual([flags & HbaFlag.CDB ? 16 : 0, flags & HbaFlag.SCB ? 252 : 0, 40]);
    },
  );

  test('an adapter that allocates no areas is told of the flags', async () => {
    await expect(rig({ vectors: { setupPkt: () => true } })).rejects.toThrow(/CDB and SCB flags/);
  });

  test('a setupPkt that is short of resources is tried again', async () => {
    const setupPkt = vi.fn(() => true);
    const { disk, clock } = await rig({ flags, vectors: { setupPkt } });
    setupPkt.mockReturnValueOnce(false);
    const sync = track(disk.sync());
    await clock.advance(9);
    expect(sync.state).toBe('pending');
    await clock.advance(1);
    expect(sync.state).toBe('done');
  });

  test('the older vectors: init, then sync and dmafree if there is data, then destroy', async () => {
    const log = [];
    const initPkt = (device) => log.push('initPkt') && new Packet(device);
    const { disk } = await rig({ vectors: { ...noting(log, ...OLDER), initPkt } });
    log.length = 0;
    await readBack(disk, 0);
    await disk.sync();
    expect(log).toEqual(['initPkt', ...OLDER, 'initPkt', 'destroyPkt']);
  });

  test.each([
    ['BUSY', () => Tran.BUSY, 'done'],
    ['BADPKT', () => Tran.BADPKT, 'EINVAL'],
    ['FATAL', () => Tran.FATAL, 'EIO'],
    ['an exception', () => JSON.parse(''), 'EIO'],
  ])('start giving %s', async (_name, step, state) => {
    const { disk, adapter, clock } = await rig();
    adapter.script(step);
    const read = track(readBack(disk, 0));
    await clock.advance(10);
    expect(read.state).toBe(state);
    await disk.close();
  });
});

describe('resets and the bus', () => {
  test('each scope reaches reset with its level, and the bus prefers busReset', async () => {
    const reset = vi.fn(() => true);
    const { disk, adapter } = await rig({ vectors: { reset } });
    for (const scope of ['lun', 'target', 'bus']) await disk.reset(scope);
    adapter.busReset = vi.fn(() => true);
    await disk.reset('bus');
    expect(reset.mock.calls.map(([, level]) => level)).toEqual([Reset.LUN, Reset.TARGET, Reset.ALL]);
    expect(adapter.busReset).toHaveBeenCalledOnce();
  });

  test('a reset that is missing, or hangs, fails', async () => {
    const { disk, adapter, clock } = await rig();
    await expect(disk.reset('target')).rejects.toEqual(withCode('EIO'));
    adapter.reset = () => new Promise(() => {});
    const reset = track(disk.reset('target'));
    await clock.advance(30_000);
    expect(reset.state).toBe('ETIMEDOUT');
    await disk.sync();
  });

  test('nothing starts for scsi-reset-delay after a reset, not even what it dropped', async () => {
    const { disk, adapter, clock } = await rig({ commandTimeoutMs: 1000 });
    const kept = adapter.keepPackets();
    const read = track(readBack(disk, 0));
    adapter.script();
    adapter.reset = () => !kept[0].drop('reset');
    await disk.reset('target');
    await clock.advance(2999);
    expect(adapter.seen).toEqual([]);
    await clock.advance(1);
    expect(read.state).toBe('done');
  });

  test('resetNotify registers the driver while reset-notification is 1, and until it closes', async () => {
    let notify;
    const resetNotify = (_device, callback) => !!(notify = callback);
    const { disk, clock } = await rig({ vectors: { resetNotify } });
    notify();
    const sync = track(disk.sync());
    await clock.advance(2999);
    expect(sync.state).toBe('pending');
    disk.setCapability('reset-notification', 0);
    expect(notify).toBeUndefined();
    disk.setCapability('reset-notification', 1);
    expect(notify).toBeDefined();
    await disk.close();
    expect(notify).toBeUndefined();
  });

  async function imageBus() {
    const [clock, medium, dip] = [new ManualClock(), new MemoryMedium(4096), new DevInfo('bus')];
    hbaAttachSetup(dip, DMA, new MediumAdapter(medium, { blockBytes: 512, readOnly: false }, clock));
    return { clock, medium, dip, disk: await attachDisk(dip, { clock }) };
  }

  test('a bus reset does not reset the target', async () => {
    const { medium, disk } = await imageBus();
    medium.reset = vi.fn();
    await disk.reset('bus');
    expect(medium.reset).not.toHaveBeenCalled();
    await disk.reset('target');
    expect(medium.reset).toHaveBeenCalledOnce();
  });

  test('quiesce waits for running commands and queues new ones, until unquiesce', async () => {
    const { medium, dip, disk } = await imageBus();
    medium.holds = ({ name }) => name === 'write';
    const write = track(disk.write(0, [filled(1)], false));
    const quiet = track(dip.quiesce());
    const read = track(readBack(disk, 0));
    await settle();
    expect(quiet.state).toBe('pending');
    medium.held[0].go();
    await settle();
    expect([write.state, quiet.state, read.state]).toEqual(['done', 'done', 'pending']);
    dip.unquiesce();
    await settle();
    expect(read.state).toBe('done');
  });

  test('a target that is not there takes scsi-selection-timeout to miss', async () => {
    const { dip, clock } = await imageBus();
    const absent = track(attachDisk(dip, { target: 3, clock }));
    await clock.advance(249);
    expect(absent.state).toBe('pending');
    await clock.advance(1);
    expect(absent.state).toBe('ENXIO');
  });
});

test('the example adapter runs against the public export', () => {
  const example = fileURLToPath(new URL('../../examples/ram-adapter.js', import.meta.url));
  expect(execFileSync(process.execPath, [example], { encoding: 'utf8' })).toBe(
    '16777216 bytes in sectors of 4096\nFBA 3 says hello\nafter zeroing, its first byte is 0\n',
  );
});
