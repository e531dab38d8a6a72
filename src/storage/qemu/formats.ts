export const IMAGE_FORMATS = [
  'raw', 'qcow2', 'vmdk', 'vhdx', 'vdi', 'vhd', 'qed', 'qcow', 'parallels', 'luks', 'dmg', 'cloop', 'bochs',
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

export function formatOfIdentity(identity: string): ImageFormat {
  return IMAGE_FORMATS.find((format) => identity.startsWith(`${format}:`)) ?? 'raw';
}
