// CDBs, sense data and replies, checked with the decoders of sg3-utils.
import { execFileSync } from 'node:child_process';
import { constants } from 'node:os';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { describeDisk, errorSense, lbaStatusData, Sense, senseData, Tran } from '../../src/scsi/index.ts';
import { parseSense } from '../../src/scsi/sense.js';
import { rig } from './rig.js';
import { errno, filled, readBack } from './twins.js';

const hex = (bytes) => Buffer.from(bytes).toString('hex').match(/../g);
const decode = (bytes, ...flags) => execFileSync('sg_decode_sense', [...flags, ...hex(bytes)], { encoding: 'utf8' });
const decodeReply = (tool, bytes) =>
  execFileSync(tool, ['--inhex=-'], { input: hex(bytes).join(' '), encoding: 'utf8' });
const disk = { product: 'IMAGE', sizeBytes: 2 ** 50, blockBytes: 512, grows: true, maxZeroBytes: 2 ** 32 };

/** Makes the disk reject these operations, in fixed-format sense data. */
const rejecting =
  (...operations) =>
  (packet, { operation }) => {
    if (!operations.includes(operation)) return undefined;
    packet.fail(Buffer.from('700005000000000a00000000200000000000', 'hex'));
    return Tran.ACCEPT;
  };

describe('CDBs', () => {
  test('each has the name and the fields that it should', async () => {
    const { disk: device, adapter } = await rig({ disk });
    for (const fba of [0x01020304, 0x0102030405]) {
      await readBack(device, fba, 1024);
      await device.write(fba, [filled(1)], fba > 2 ** 32);
    }
    await device.sync();
    await device.extentAt(7);
    device.setCapability('auto-rqsense', 0);
    adapter.intercept = rejecting('unmap');
    await device.zero(16, 8);
    await device.zero(2 ** 32, 8);
    await device.grow(2 ** 50 + 1);
    expect(adapter.seen.map(({ cdb }) => `${decode(cdb, '--cdb').trim()}: ${cdb.toString('hex')}`)).toEqual([
      'Inquiry: 12000000fc00',
      'Test Unit Ready: 000000000000',
      'Read capacity(16): 9e100000000000000000000000200000',
      'Inquiry: 12010000fc00',
      'Inquiry: 1201b000fc00',
      'Inquiry: 1201c000fc00',
      'Mode sense(6): 1a003f000400',
      'Read(10): 28000102030400000200',
      'Write(10): 2a000102030400000100',
      'Read(16): 88000000000102030405000000020000',
      'Write(16): 8a080000000102030405000000010000',
      'Synchronize cache(10): 35000000000000000000',
      'Get LBA status(16): 9e120000000000000007000000180000',
      'Unmap: 42000000000000001800',
      'Request Sense: 03010000fc00',
      'Get LBA status(16): 9e120000000000000010000000180000',
      'Write same(10): 41080000001000000800',
      'Write same(16): 93080000000100000000000000080000',
      'Vendor specific [0xc1]: c1000400000000000100',
    ]);
    const [list] = adapter.seen.find(({ operation }) => operation === 'unmap').data;
    expect(list.toString('hex')).toBe('001600100000000000000000000000100000000800000000');
  });

  test('a disk that knows only the oldest commands works, without holes or growth', async () => {
    const intercept = rejecting('read-capacity-16', 'vital-product-data', 'mode-sense', 'write-same');
    const { disk: device, adapter } = await rig({ disk: { sizeBytes: 1000 }, vectors: { intercept } });
    expect(decode(adapter.seen[3].cdb, '--cdb')).toMatch('Read capacity(10)');
    expect([device.sizeBytes, device.readOnly]).toEqual([1024, false]);
    expect(await device.extentAt(0)).toEqual({ mapped: true, lengthFbas: 2 });
    await expect(device.grow(2048)).rejects.toMatchObject({ code: 'ENOTSUP' });
    adapter.seen = [];
    await device.zero(0, 2);
    await device.zero(0, 2);
    expect(adapter.operations()).toEqual(['write-same', 'write', 'write']);
  });
});

describe('sense data', () => {
  test.each([
    ['ENOSPC', 'write', /Data Protect[^]*Space allocation failed write protect/],
    ['EDQUOT', 'write', /Data Protect[^]*Space allocation failed/],
    ['EROFS', 'write', /Data Protect[^]*Write protected/],
    ['EIO', 'write', /Medium Error[^]*Write error[^]*Vendor specific/],
    ['EIO', 'read', /Medium Error[^]*Unrecovered read error/],
  ])('%s on a %s', (code, direction, words) => {
    expect(decode(errorSense(errno(code), direction))).toMatch(words);
  });

  test.each([
    ['BECOMING_READY', /Not Ready[^]*becoming ready/, 'ENXIO'],
    ['INVALID_OPCODE', /Illegal Request[^]*Invalid command operation code/, 'ENOTSUP'],
    ['LBA_OUT_OF_RANGE', /Illegal Request[^]*address out of range/, 'EINVAL'],
    ['INVALID_FIELD', /Illegal Request[^]*Invalid field in cdb/, 'EINVAL'],
    ['RESET_OCCURRED', /Unit Attention[^]*reset occurred/, 'EIO'],
    ['POWER_ON_OCCURRED', /Unit Attention[^]*Power on occurred/, 'EIO'],
    ['NO_SPACE', /Space allocation failed/, 'ENOSPC'],
    ['WRITE_PROTECTED', /Write protected/, 'EROFS'],
  ])('%s, in both formats', (name, words, code) => {
    const [, key, asc, ascq] = senseData(Sense[name]);
    for (const sense of [
      senseData(Sense[name]),
      Buffer.of(0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, asc, ascq, 0, 0, 0, 0),
    ]) {
      expect(decode(sense)).toMatch(words);
      expect(parseSense(sense, 'x')).toMatchObject({ code, condition: Sense[name] });
    }
  });

  test('every errno survives, with its message on one line', () => {
    for (const code of Object.keys(constants.errno)) {
      const error = parseSense(errorSense(Object.assign(new Error(`a\nb${'é'.repeat(300)}`), { code }), 'read'), 'x');
      expect([error.code, error.message.startsWith(`x failed with ${code}: a bé`)]).toEqual([code, true]);
    }
  });

  test('any bytes give an errno', () => {
    const bytes = fc.tuple(fc.constantFrom(0x70, 0x72, 0x73, 0), fc.uint8Array({ maxLength: 40, size: 'max' }));
    const property = fc.property(
      bytes,
      ([format, rest]) => parseSense(Buffer.of(format, ...rest), 'x').code in constants.errno,
    );
    fc.assert(property, { seed: 3, numRuns: 500 });
  });
});

describe('replies', () => {
  const page = (page) => describeDisk({ operation: 'vital-product-data', page }, disk);

  test.each([
    ['sg_inq', describeDisk({ operation: 'inquiry' }, disk), /SPC-4[^]*CmdQue=1[^]*type: disk[^]*SDBC[^]*IMAGE/],
    ['sg_vpd', page(0), /Block limits[^]*Logical block provisioning[^]*0xc0/],
    ['sg_vpd', page(0xb0), /unmap LBA count: 8388608[^]*descriptor count: 1\n[^]*write same length: 0x800000/],
    ['sg_vpd', page(0xb2), /LBPU\): 1[^]*LBPWS\): 1[^]*LBPWS10\): 1[^]*LBPRZ\): 1/],
    ['sg_get_lba_status', lbaStatusData(2 ** 40, 77, false), /0x0*10000000000 +blocks: +77 +deallocated/],
  ])('%s reads ours (%#)', (tool, reply, words) => {
    expect(decodeReply(tool, reply)).toMatch(words);
  });
});
