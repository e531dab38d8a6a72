// How an image is spelled for qemu's programs.
import { dirname } from 'node:path';
import { isRbd } from '../ceph/address.js';
import { driverOf, type ImageFormat } from './formats.js';

export interface QemuImage {
  /** An absolute path, which qemu never takes for a protocol or an option, or `rbd:...`. With `socket`, a name. */
  readonly source: string;
  readonly format: ImageFormat;
  readonly readOnly: boolean;
  /** Of an encrypted image, to be tried in turn. */
  readonly passphrases?: readonly string[];
  /** An NBD server that has the image's bytes, in place of a file. The image is then read-only. */
  readonly socket?: string;
  /** In place of the backing file that the header names: none, or an NBD server that has the disk within it. */
  readonly backing?: 'none' | { readonly socket: string };
  /** Nothing of it is wanted after a power cut, so a sync only hands its tables to the host. */
  readonly isThrowaway?: boolean;
}

/** See `withPassphrase`. */
const SECRET_WORDS = ['--object', 'secret,id=key,file=/dev/stdin'];

function keyOption(format: ImageFormat): string {
  return format === 'luks' ? 'key-secret' : 'encrypt.key-secret';
}

/** Where qemu runs. It looks for a relative data file there, and a mount must find the same one from anywhere. */
export function directoryFor(source: string): string {
  return source.startsWith('/') ? dirname(source) : '/';
}

/** Whether its bytes are in a file or block device at `source`. */
export function hasFile({ source, socket }: QemuImage): boolean {
  return socket === undefined && !isRbd(source);
}

function nbdAt(path: string): object {
  return { driver: 'nbd', server: { type: 'unix', path } };
}

/**
 * The lock on the file is sdbc's, and would keep out a qemu that looked for it. Backing files keep qemu's own.
 *
 * qemu lets only a file take the place of the backing file that a header names. So a socket goes behind `emptyFile`, a
 * qcow2 that holds nothing and names nothing.
 */
export function openingWords(image: QemuImage, isDevice: boolean, emptyFile: string): string[] {
  const { source, format, passphrases, socket, backing } = image;
  if (socket === undefined && isRbd(source)) return [`--format=${format}`, '--', source];
  const fileAt = (filename: string, driver = 'file'): object => ({ driver, filename, locking: 'off' });
  const options = {
    driver: driverOf(format),
    ...(passphrases && { [keyOption(format)]: 'key' }),
    file: socket === undefined ? fileAt(source, isDevice ? 'host_device' : 'file') : nbdAt(socket),
    backing:
      backing === 'none'
        ? null
        : backing && {
            driver: 'qcow2',
            file: fileAt(emptyFile),
            backing: { driver: 'raw', file: nbdAt(backing.socket) },
          },
  };
  return [...(passphrases ? SECRET_WORDS : []), '--', `json:${JSON.stringify(options)}`];
}

export function creatingWords(format: ImageFormat, isEncrypted: boolean): string[] {
  const words = ['-f', driverOf(format)];
  // Or the size would be rounded to whole cylinders.
  if (format === 'vhd') words.push('-o', 'force_size=on');
  if (isEncrypted) words.push(...SECRET_WORDS, '-o', `${keyOption(format)}=key`);
  if (isEncrypted && format === 'qcow2') words.push('-o', 'encrypt.format=luks');
  return words;
}
