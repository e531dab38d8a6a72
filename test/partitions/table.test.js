// The parser, against the tools that write tables and against tables that no tool would write.
import fc from 'fast-check';
import { readFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { readTable } from '../../src/fs/partitions/table.js';
import { MIB } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

const MBR = 'label: dos\n63,100,c,*\n200,3000,f\n3500,500,82\n210,90\n400,600,7\n1100,50\n';
const GPT = 'label: gpt\nfirst-lba: 34\nx1: start=34,size=100,type=U,name="Größe 1"\nx7: start=2048,size=1000\n';

async function made(script, box = sandbox()) {
  box.image('x', 2 * MIB);
  await box.sh('printf %s "$1" | LC_ALL=C.UTF-8 sfdisk -q x', script);
  return readFileSync(box.path('x'));
}

async function parse(bytes, sectorBytes = 512) {
  let reads = 0;
  const read = async (offset, lengthBytes) => {
    if (++reads > 1100 || lengthBytes > MIB || offset + lengthBytes > bytes.length) throw new Error('unbounded');
    return bytes.subarray(offset, offset + lengthBytes);
  };
  return readTable({ sizeBytes: bytes.length, sectorBytes, read });
}

const places = ({ entries }) => entries.map((it) => [it.number, it.startBytes / 512, it.lengthBytes / 512]);

/** Makes the primary GPT's checksums right again. */
function reseal(bytes) {
  const header = bytes.subarray(512, 604);
  header.writeUInt32LE(crc32(bytes.subarray(1024, 1024 + header.readUInt32LE(80) * header.readUInt32LE(84))), 88);
  header.writeUInt32LE(crc32(header.fill(0, 16, 20)), 16);
  return bytes;
}

test.each([
  ['an MBR by sfdisk', 'printf %s "$1" | sfdisk -q x', MBR],
  ['a GPT by sfdisk', 'printf %s "$1" | LC_ALL=C.UTF-8 sfdisk -q x', GPT],
  ['an MBR by parted', 'parted -s x $1', 'unit s mklabel msdos mkpart extended 64 4000 mkpart logical 70 99'],
  ['a GPT by parted', 'parted -s x $1', 'unit s mklabel gpt mkpart one 40 99 mkpart two 100 4000'],
])('%s is read as partx reads it', async (_, command, script) => {
  const box = sandbox();
  box.image('x', 2 * MIB);
  await box.sh(command, script);
  const rows = (await box.sh('partx -gro NR,START,SECTORS,TYPE,NAME x')).replace(/\n$/, '').split('\n');
  const entries = rows
    .map((row) => row.split(' '))
    .filter(([, , , type]) => !['0x5', '0xf'].includes(type))
    .map(([number, start, length, type, name]) => ({
      number: Number(number),
      startBytes: start * 512,
      lengthBytes: length * 512,
      type: type.replace('0x', '').padStart(2, '0'),
      label: decodeURIComponent(name.replaceAll('\\x', '%')),
    }));
  expect(await parse(readFileSync(box.path('x')))).toEqual({ entries, problems: [] });
});

test.each([512, 4096])('a GPT with sectors of %i bytes falls back on its backup', async (sectorBytes) => {
  const box = sandbox();
  box.image('x', 4 * MIB);
  await box.sh(
    'printf "g\\nn\\n3\\n%s\\n%s\\nw\\n" $2 $3 | fdisk -b $1 x',
    sectorBytes,
    MIB / sectorBytes,
    (2 * MIB) / sectorBytes - 1,
  );
  const bytes = readFileSync(box.path('x'));
  const sound = await parse(bytes);
  expect([places(sound), sound.problems]).toEqual([[[3, 2048, 2048]], []]);
  const fromBackup = { ...sound, problems: ['the GPT is damaged, so its backup is used'] };
  bytes[2 * sectorBytes] ^= 1;
  expect(await parse(Buffer.concat([bytes, Buffer.alloc(MIB)]))).toEqual(fromBackup);
  bytes[sectorBytes + 40] ^= 1;
  expect(await parse(bytes)).toEqual(fromBackup);
  bytes[bytes.length - sectorBytes + 40] ^= 1;
  expect(await parse(bytes)).toEqual({ entries: [], problems: ['the GPT is damaged, and so is its backup'] });
});

test('a table that loops, overlaps or runs past the end is reported', async () => {
  const bytes = await made(MBR);
  bytes.writeUInt32LE(160, 446 + 12);
  bytes.writeUInt32LE(0, 200 * 512 + 462 + 8);
  const table = await parse(bytes.subarray(0, 3600 * 512));
  expect(places(table)).toEqual([
    [1, 63, 160],
    [3, 3500, 100],
    [5, 210, 90],
  ]);
  expect(table.problems).toEqual([
    'the chain of logical partitions loops back to sector 200',
    'partition 3 runs past the end of the disk, and is cut short',
    'partition 5 overlaps partition 1',
  ]);
});

test.each([
  [0, 'has more than 1024 links', 0],
  [1, 'goes on past partition 255', 251],
])('an endless chain of records with %i partitions each is cut off', async (length, problem, count) => {
  const bytes = Buffer.alloc(2 * MIB);
  for (let sector = 0; sector < 4096; sector++) {
    const record = bytes.subarray(sector * 512);
    record.writeUInt16LE(0xaa55, 510);
    record.writeUInt32LE(sector && length, 446 + 12);
    record[462 + 4] = 5;
    record.writeUInt32LE(sector || 1, 462 + 8);
    record.writeUInt32LE(4000, 462 + 12);
  }
  const { entries, problems } = await parse(bytes);
  expect([entries.length, problems]).toEqual([count, [`the chain of logical partitions ${problem}`]]);
});

test('a filesystem, an empty disk and a tiny one have no partitions', async () => {
  const box = sandbox();
  await box.sh('mkfs.vfat -C x 1024');
  for (const bytes of [readFileSync(box.path('x')), Buffer.alloc(MIB), Buffer.alloc(100)])
    expect(await parse(bytes)).toEqual({ entries: [], problems: [] });
});

test('a label stays one line of text', async () => {
  const bytes = await made(GPT);
  bytes.write('a\n\x1b\u202e\ud800😀'.padEnd(36, 'z'), 1024 + 56, 'utf16le');
  expect((await parse(reseal(bytes))).entries[0].label).toBe('a\ufffd\ufffd\ufffd\ufffd😀'.padEnd(36, 'z'));
});

test.each([
  ['an MBR', MBR, [0, 200, 399, 1099].map((sector) => [sector * 512 + 446, 16]), (bytes) => bytes],
  [
    'a GPT',
    GPT,
    [
      [512, 23],
      [1024, 32],
      [1792, 32],
    ],
    reseal,
  ],
])('whatever is done to %s, its partitions lie within the disk', async (_, script, spans, finish) => {
  const bytes = await made(script);
  const place = fc.constantFrom(...spans).chain(([at, words]) => fc.nat(words - 1).map((word) => at + 4 * word));
  const value = fc.oneof(fc.nat(5000), fc.nat(2 ** 32 - 1), fc.constantFrom(0, 1, 5, 2 ** 31, 2 ** 32 - 1));
  const changes = fc.array(fc.tuple(place, value), { maxLength: 6 });
  const check = async (words, sectorBytes, cutBytes) => {
    const before = words.map(([at]) => [at, bytes.readUInt32LE(at)]);
    for (const [at, word] of words) bytes.writeUInt32LE(word, at);
    const disk = finish(bytes).subarray(0, bytes.length - cutBytes);
    const { entries } = await parse(disk, sectorBytes);
    for (const [at, word] of before) bytes.writeUInt32LE(word, at);
    const isSound = ({ number, startBytes, lengthBytes, label }, index) =>
      number > (entries[index - 1]?.number ?? 0) &&
      number <= 255 &&
      startBytes >= 0 &&
      lengthBytes > 0 &&
      startBytes + lengthBytes <= disk.length &&
      !/\p{Cc}/u.test(label);
    return entries.every(isSound);
  };
  const cut = fc.oneof(fc.constant(0), fc.nat(bytes.length));
  await fc.assert(fc.asyncProperty(changes, fc.constantFrom(512, 512, 4096), cut, check), {
    seed: Number(process.env.SDBC_SEED ?? 1),
    numRuns: 1500,
  });
});
