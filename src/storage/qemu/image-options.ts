// How an image is spelled for qemu's programs.
import { dirname } from 'node:path';
import { isRbd } from '../ceph/address.js';
import { driverOf, type ImageFormat } from './formats.js';

export interface QemuImage {
  /** An absolute path, which qemu never takes for a protocol or an option, or `rbd:...`. */
  readonly source: string;
  readonly format: ImageFormat;
  readonly readOnly: boolean;
  /** Of an encrypted image, to be tried in turn. */
  readonly passphrases?: readonly string[];
}

/** See `withPassphrase`. */
const SECRET_WORDS = ['--object', 'secret,id=key,file=/dev/stdin'];

function keyOption(format: ImageFormat): string {
  return format === 'luks' ? 'key-secret=key' : 'encrypt.key-secret=key';
}

/** Where qemu runs. It looks for a relative data file there, and a mount must find the same one from anywhere. */
export function directoryFor(source: string): string {
  return source.startsWith('/') ? dirname(source) : '/';
}

/** The lock on the file is sdbc's, and would keep out a qemu that looked for it. Backing files keep qemu's own. */
export function openingWords({ source, format, passphrases }: QemuImage, isDevice: boolean): string[] {
  if (isRbd(source)) return [`--format=${format}`, '--', source];
  const options = [
    `driver=${driverOf(format)}`,
    ...(passphrases ? [keyOption(format)] : []),
    `file.driver=${isDevice ? 'host_device' : 'file'}`,
    `file.filename=${source.replaceAll(',', ',,')}`,
    'file.locking=off',
  ];
  return [...(passphrases ? SECRET_WORDS : []), '--image-opts', options.join(',')];
}

export function creatingWords(format: ImageFormat, isEncrypted: boolean): string[] {
  const words = ['-f', driverOf(format)];
  // Or the size would be rounded to whole cylinders.
  if (format === 'vhd') words.push('-o', 'force_size=on');
  if (isEncrypted) words.push(...SECRET_WORDS, '-o', keyOption(format));
  if (isEncrypted && format === 'qcow2') words.push('-o', 'encrypt.format=luks');
  return words;
}
