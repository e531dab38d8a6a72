export const IMAGE_FORMATS = [
  'raw',
  'qcow2',
  'vmdk',
  'vhdx',
  'vdi',
  'vhd',
  'qed',
  'qcow',
  'parallels',
  'luks',
  'dmg',
  'cloop',
  'bochs',
] as const;
export type ImageFormat = (typeof IMAGE_FORMATS)[number];

/** Takes a format in any case, and under qemu's name for it. */
export function respellFormat(text: string): string {
  const word = text.trim().toLowerCase();
  return word === 'vpc' ? 'vhd' : word;
}

/** qemu's name for a format. */
export function driverOf(format: string): string {
  return format === 'vhd' ? 'vpc' : format;
}

/** A file is another disk in each format, so that data for one is never taken for another's. */
export function identityIn(format: ImageFormat, fileIdentity: string): string {
  return format === 'raw' ? fileIdentity : `${format}:${fileIdentity}`;
}

const READ_ONLY_MARK = /^(\w+:)ro:/;

/** For an image that is read-only of itself. The next server must know that before it can reach the image. */
export function markedReadOnly(identity: string): string {
  return identity.replace(':', ':ro:');
}

export function isMarkedReadOnly(identity: string): boolean {
  return READ_ONLY_MARK.test(identity);
}

/** No store holds a marked identity, since a read-only disk has no data of its own. */
export function unmarked(identity: string): string {
  return identity.replace(READ_ONLY_MARK, '$1');
}

export function formatOfIdentity(identity: string): ImageFormat {
  return IMAGE_FORMATS.find((format) => identity.startsWith(`${format}:`)) ?? 'raw';
}
