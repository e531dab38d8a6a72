export const IMAGE_FORMATS = ['raw', 'qcow2', 'vmdk', 'vhdx', 'vdi'] as const;
export type ImageFormat = (typeof IMAGE_FORMATS)[number];

/** A file is another disk in each format, so that data for one is never taken for another's. */
export function identityIn(format: ImageFormat, fileIdentity: string): string {
  return format === 'raw' ? fileIdentity : `${format}:${fileIdentity}`;
}

export function formatOfIdentity(identity: string): ImageFormat {
  return IMAGE_FORMATS.find((format) => identity.startsWith(`${format}:`)) ?? 'raw';
}
