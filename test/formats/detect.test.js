import { expect, test } from 'vitest';
import { detectFormat } from '../../dist/storage/qemu/detect-format.js';
import { headerFacts } from '../../dist/storage/qemu/header-facts.js';
import { takeSample } from '../../dist/storage/qemu/sample.js';

function sampleOf(name, head, tail = '') {
  const bytes = Buffer.from(head.padEnd(8192, '\0') + tail.padEnd(512, '\0'), 'latin1');
  return takeSample([name], bytes.length, async (at, into) => bytes.copy(into, 0, at));
}

const QCOW2 = 'QFI\xfb\0\0\0\x03';
const LUKS = 'LUKS\xba\xbe\0\x01';
const TAR = `${'\0'.repeat(257)}ustar\0`;
const vhdFooter = (type) => `${'conectix'.padEnd(63, '\0')}${String.fromCharCode(type)}`;

test.each([
  ['a.img', 'raw', ''],
  ['a.hdd', 'raw', ''],
  ['a.img', 'raw', LUKS],
  ['a.luks', 'luks', LUKS],
  ['a.qcow', 'qcow2', QCOW2],
  ['a.qcow', 'qcow', 'QFI\xfb\0\0\0\x01'],
  ['a.vmdk', 'vmdk', '# by hand\r\n\r\nversion=1\r\n'],
  ['a.VHD', 'vhd', QCOW2, vhdFooter(2)],
  ['a.dmg', 'dmg', 'BZh9', 'koly\0\0\0\x04'],
])('%s is %s', async (name, format, head, tail) => {
  expect(detectFormat(await sampleOf(name, head, tail))).toBe(format);
});

test.each([
  ['a.img', '--format vhd', '', vhdFooter(2)],
  ['a.vmdk', '--format qcow2', QCOW2],
  ['a.qcow2', 'no such header', ''],
  ['a.zip', 'no such header', ''],
  ['my vm.ova', "tar -xf 'my vm.ova'", TAR],
  ['a.tgz', 'tar -xf a.tgz', '\x1f\x8b\x08'],
  ['a.img', 'unzip a.img', 'PK\x03\x04'],
  ['a.7z', '7z x a.7z', "7z\xbc\xaf'\x1c"],
  ['a.lz4', 'lz4 -dm a.lz4', '\x04"M\x18'],
  ['system.img', 'simg2img system.img system.img.raw', '\x3a\xff\x26\xed'],
  ['a.E01', 'ewfexport a.E01', 'EVF\t\r\n\xff\0'],
  ['a.qcow2.001', 'cat a.qcow2.[0-9][0-9][0-9] > a.qcow2', QCOW2],
  ['a.img.aa', 'cat a.img.[a-z][a-z] > a.img', ''],
  ['a-s001.vmdk', 'descriptor, a.vmdk', 'KDMV'],
])('%s is refused, with %s', async (name, cure, head, tail) => {
  const sample = await sampleOf(name, head, tail);
  for (const words of [cure, '--format raw']) expect(() => detectFormat(sample)).toThrow(words);
});

test('a key and a LUKS header together decide', async () => {
  expect(detectFormat(await sampleOf('a.img', LUKS), true)).toBe('luks');
  expect(detectFormat(await sampleOf('a.img', ''), true)).toBe('raw');
});

test.each([
  ['vhd', /differencing/, vhdFooter(4), vhdFooter(4)],
  ['vhd', /fixed vhd/, vhdFooter(3), vhdFooter(2)],
  ['luks', /LUKS2/, 'LUKS\xba\xbe\0\x02'],
  ['qcow2', /AES/, `${QCOW2.padEnd(35, '\0')}\x01`],
])('a %s that qemu would misread is refused: %s', async (format, why, head, tail) => {
  const sample = await sampleOf('a', head, tail);
  expect(() => headerFacts(format, sample)).toThrow(why);
});
