// Files that hold a disk, or a part of one, in a way that qemu does not open.
import { shellWord } from '../../os/errors.js';
import type { Sample } from './sample.js';

interface Container {
  readonly what: string;
  readonly extensions: readonly string[];
  readonly magics: readonly string[];
  readonly at?: number;
  /** The command, to which the file's name is added. */
  readonly unpack: string;
}

const COMPRESSED = 'compressed';

const CONTAINERS: readonly Container[] = [
  { what: 'a tar archive', extensions: ['.tar', '.ova'], magics: ['ustar\0', 'ustar '], at: 257, unpack: 'tar -xf' },
  { what: COMPRESSED, extensions: ['.gz', '.tgz'], magics: ['\x1f\x8b\x08'], unpack: 'gunzip -k' },
  { what: COMPRESSED, extensions: ['.xz', '.txz'], magics: ['\xfd7zXZ\0'], unpack: 'unxz -k' },
  { what: COMPRESSED, extensions: ['.zst'], magics: ['\x28\xb5\x2f\xfd', 'P*M\x18'], unpack: 'unzstd' },
  { what: COMPRESSED, extensions: ['.bz2'], magics: [...'123456789'].map((n) => `BZh${n}`), unpack: 'bunzip2 -k' },
  { what: COMPRESSED, extensions: ['.lz4'], magics: ['\x04"M\x18', '\x02!L\x18'], unpack: 'lz4 -dm' },
  { what: 'a zip archive', extensions: ['.zip'], magics: ['PK\x03\x04', 'PK\x07\x08'], unpack: 'unzip' },
  { what: 'a 7z archive', extensions: ['.7z'], magics: ["7z\xbc\xaf'\x1c"], unpack: '7z x' },
  { what: 'a rar archive', extensions: ['.rar'], magics: ['Rar!\x1a\x07'], unpack: 'unrar x' },
  { what: 'an Android sparse image', extensions: ['.simg'], magics: ['\x3a\xff\x26\xed'], unpack: 'simg2img' },
  {
    what: 'an E01 evidence file',
    extensions: ['.e01', '.ex01'],
    magics: ['EVF\t\r\n\xff\0', 'EVF2\r\n\x81\0'],
    unpack: 'ewfexport',
  },
];

export const CONTAINER_EXTENSIONS = CONTAINERS.flatMap(({ extensions }) => extensions);

/** What the file is and how to unpack it, if it is a container. */
export function describeContainer({ names, head }: Sample): string | undefined {
  const container = CONTAINERS.find(({ magics, at }) => magics.some((magic) => head.startsWith(magic, at)));
  if (!container) return undefined;
  const { what, unpack } = container;
  const isTar = what === COMPRESSED && names.some((name) => /\.(tar\.\w+|t[gx]z|tbz2?|ova)$/i.test(name));
  const words = [isTar ? 'tar -xf' : unpack, shellWord(names[0])];
  if (unpack === 'simg2img') words.push(shellWord(`${names[0]}.raw`));
  return `is ${what}: unpack it with ${words.join(' ')}`;
}

/** Only its name tells a piece from a whole. */
export function describePiece(name: string): string | undefined {
  const extent = /^(.*)-(?:[sf]\d{3}|flat|delta|sesparse)(\.vmdk)$/is.exec(name);
  if (extent) return `is named as an extent of a vmdk: open its descriptor, ${shellWord(extent[1] + extent[2])}`;
  const first = /^(.*)\.(part[-_]?)?(0{2,4}|0{2,3}1|a{2,3})$/is.exec(name);
  if (!first) return undefined;
  const [, whole, prefix = '', count] = first;
  const pieces = shellWord(`${whole}.${prefix}`) + (/\d/.test(count) ? '[0-9]' : '[a-z]').repeat(count.length);
  return `is named as the first piece of a split image: join the pieces with cat ${pieces} > ${shellWord(whole)}`;
}
