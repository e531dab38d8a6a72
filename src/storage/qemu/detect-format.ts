// A guest can write any header to a raw disk, and a forged one can name any file of the host as its backing file. So a
// header alone never decides.
import { extname } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';
import { CONTAINER_EXTENSIONS, describeContainer, describePiece } from './containers.js';
import type { ImageFormat } from './formats.js';
import type { Sample } from './sample.js';

interface Signature {
  readonly format: ImageFormat;
  /** The names that promise it. */
  readonly extensions: readonly string[];
  /** Names that it may bear, as may others. */
  readonly alsoNamed?: readonly string[];
  isIn(sample: Sample): boolean;
}

function startsWith(...magics: string[]): Signature['isIn'] {
  return ({ head }) => magics.some((magic) => head.startsWith(magic));
}

const isQcow1 = startsWith('QFI\xfb\0\0\0\x01');
export const isLuks = startsWith('LUKS\xba\xbe');

/** Those that are told by their end come last, since another format's last bytes may be its guest's. */
const SIGNATURES: readonly Signature[] = [
  { format: 'qcow', extensions: ['.qcow'], isIn: isQcow1 },
  {
    format: 'qcow2',
    extensions: ['.qcow2'],
    alsoNamed: ['.qcow', '.qc2'],
    isIn: (sample) => sample.head.startsWith('QFI\xfb') && !isQcow1(sample),
  },
  {
    format: 'vmdk',
    extensions: ['.vmdk'],
    isIn: ({ head }) => /^(KDMV|COWD|# Disk DescriptorFile|(#[^\n]*\n| *\r?\n)*version=[123]\r?\n)/.test(head),
  },
  { format: 'vhdx', extensions: ['.vhdx', '.avhdx'], isIn: startsWith('vhdxfile') },
  { format: 'vdi', extensions: ['.vdi'], isIn: ({ head }) => head.startsWith('\x7f\x10\xda\xbe', 64) },
  { format: 'qed', extensions: ['.qed'], isIn: startsWith('QED\0') },
  {
    format: 'parallels',
    extensions: ['.hds', '.parallels'],
    alsoNamed: ['.hdd'],
    isIn: startsWith('WithoutFreeSpace', 'WithouFreSpacExt'),
  },
  { format: 'luks', extensions: ['.luks'], isIn: isLuks },
  { format: 'cloop', extensions: ['.cloop'], isIn: startsWith('#!/bin/sh\n#V2.0 Format\n') },
  { format: 'bochs', extensions: ['.bochs'], isIn: startsWith('Bochs Virtual HD Image') },
  {
    format: 'vhd',
    extensions: ['.vhd', '.vpc', '.avhd'],
    isIn: ({ head, tail }) => head.startsWith('conectix') || tail.startsWith('conectix'),
  },
  { format: 'dmg', extensions: ['.dmg'], isIn: ({ tail }) => tail.startsWith('koly\0\0\0\x04') },
];

const OR_RAW = 'or give --format raw to take its bytes as they are';

function extensionOf(name: string): string {
  return extname(name).toLowerCase();
}

/** The format that a name promises. Undefined where it promises what is no image, such as an archive. */
export function formatNamedBy(name: string): ImageFormat | undefined {
  const extension = extensionOf(name);
  if (CONTAINER_EXTENSIONS.includes(extension) || describePiece(name)) return undefined;
  return SIGNATURES.find(({ extensions }) => extensions.includes(extension))?.format ?? 'raw';
}

/** Throws where the name and the content disagree. A key says "luks" as well as a name does. */
export function detectFormat(sample: Sample, hasKey = false): ImageFormat {
  const { names } = sample;
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `image ${quote(names[0])} ${why}, ${OR_RAW}`);
  const piece = names.map(describePiece).find(Boolean);
  // A vmdk that holds its own descriptor is whole, whatever it is called.
  if (piece && !/^KDMV.*createType="(monolithicSparse|streamOptimized)"/s.test(sample.head)) throw refusal(piece);

  const given = names.map(extensionOf);
  const shown = SIGNATURES.filter((signature) => signature.isIn(sample));
  const agreed = shown.find(({ extensions, alsoNamed = [] }) =>
    [...extensions, ...alsoNamed].some((extension) => given.includes(extension)),
  );
  if (agreed) return agreed.format;
  const container = describeContainer(sample);
  if (container) throw refusal(container);

  const format = shown[0]?.format;
  if (format === 'luks' && hasKey) return format;
  const promising = names.find((name) => formatNamedBy(name) !== 'raw');
  // A disk that its guest has encrypted is a raw disk like any other.
  if (promising === undefined && (format === undefined || format === 'luks')) return 'raw';
  if (format !== undefined) {
    throw refusal(`has a ${format} header but is not named so: give --format ${format} to open the disk within it`);
  }
  throw refusal(`is named ${extname(promising!)} but has no such header: check that it is whole and undamaged`);
}
