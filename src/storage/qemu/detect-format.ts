// A guest can write any header to a raw disk, and a forged one can name any file of the host as its backing file. So a
// header alone never decides.
import { open } from 'node:fs/promises';
import { extname } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';
import type { ImageFormat } from './formats.js';

const HEADER_BYTES = 512;

const FORMAT_MAGICS: [format: ImageFormat, at: number, magic: string][] = [
  ['qcow2', 0, 'QFI\xfb'],
  ['vmdk', 0, 'KDMV'],
  ['vmdk', 0, 'COWD'],
  ['vmdk', 0, '# Disk DescriptorFile'],
  ['vhdx', 0, 'vhdxfile'],
  ['vdi', 64, '\x7f\x10\xda\xbe'],
];

const COMPRESSIONS = [
  { extension: '.gz', magic: '\x1f\x8b', unpack: 'gunzip' },
  { extension: '.xz', magic: '\xfd7zXZ\0', unpack: 'unxz' },
  { extension: '.zst', magic: '\x28\xb5\x2f\xfd', unpack: 'unzstd' },
  { extension: '.bz2', magic: 'BZh', unpack: 'bunzip2' },
];

export async function detectFormat(path: string, realPath: string): Promise<ImageFormat> {
  const file = await open(realPath, 'r');
  const { buffer } = await file.read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0).finally(() => file.close());
  const header = buffer.toString('latin1');
  const extensions = [path, realPath].map((name) => extname(name).toLowerCase());

  const packed = COMPRESSIONS.find(
    ({ extension, magic }) => extensions.includes(extension) && header.startsWith(magic),
  );
  if (packed) {
    throw new SdbcError('EINVAL', `image ${quote(path)} is compressed: decompress it first, with ${packed.unpack}`);
  }
  const [format] = FORMAT_MAGICS.find(([, at, magic]) => header.startsWith(magic, at)) ?? ['raw'];
  if (format === 'raw' || extensions.includes(`.${format}`)) return format;
  const choices = `give --format ${format} to open the disk within it, or --format raw to take its bytes as they are`;
  throw new SdbcError('EINVAL', `image ${quote(path)} has a ${format} header but is not named .${format}: ${choices}`);
}
