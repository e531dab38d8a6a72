// What an image's header says about how qemu must open it.
import { quote, SdbcError } from '../../os/errors.js';
import { isLuks } from './detect-format.js';
import type { ImageFormat } from './formats.js';
import type { Sample } from './sample.js';

export interface HeaderFacts {
  readonly isEncrypted?: boolean;
  /** Why it cannot be rewritten in place, and the cure. */
  readonly whyReadOnly?: string;
}

export const READ_ONLY_FORMATS: readonly ImageFormat[] = ['dmg', 'cloop', 'bochs'];

const CONVERT = 'to write to it, make a copy with qemu-img convert -O qcow2';
const QCOW = { cipherAt: 36 };
const QCOW2 = { versionAt: 4, cipherAt: 32, aes: 1, luks: 2, featuresAt: 76, corrupt: 2 };
const VHD = { typeAt: 60, fixed: 2, differencing: 4 };
const VMDK = { versionAt: 4, compressionAt: 77 };
const LUKS = { versionAt: 6 };

/** Throws for an image that qemu would open and then misread. What is not of the format is left for qemu to refuse. */
export function headerFacts(format: ImageFormat, sample: Sample): HeaderFacts {
  const head = Buffer.from(sample.head, 'latin1');
  const refusal = (why: string): SdbcError =>
    new SdbcError('ENOTSUP', `image ${quote(sample.names[0])} ${why}; --format raw takes its bytes as they are`);

  if (READ_ONLY_FORMATS.includes(format)) return { whyReadOnly: `qemu cannot write the ${format} format; ${CONVERT}` };
  if (format === 'vmdk') return vmdkFacts(sample, head);
  if (format === 'luks' && isLuks(sample)) {
    if (head.readUInt16BE(LUKS.versionAt) === 1) return { isEncrypted: true };
    throw refusal('is LUKS2, and qemu opens only LUKS1: open it with cryptsetup');
  }
  if (format === 'vhd' && sample.head.startsWith('conectix')) {
    if (head.readUInt32BE(VHD.typeAt) === VHD.differencing) {
      throw refusal('is a differencing vhd, which qemu would read without its parent: merge the two first');
    }
    // qemu believes the start, which in a fixed vhd is the guest's.
    if (sample.tail.startsWith('conectix') && sample.tail.charCodeAt(VHD.typeAt + 3) === VHD.fixed) {
      throw refusal('is a fixed vhd whose disk starts with a vhd header, which qemu would take for its own');
    }
  }
  if ((format === 'qcow' || format === 'qcow2') && sample.head.startsWith('QFI\xfb')) {
    const cipher = head.readUInt32BE(format === 'qcow' ? QCOW.cipherAt : QCOW2.cipherAt);
    if (cipher === QCOW2.aes && (format === 'qcow') === (head.readUInt32BE(QCOW2.versionAt) === 1)) {
      throw refusal("has qemu's old AES encryption, which takes any passphrase for right: use qemu-img convert on it");
    }
    const isCorrupt = head.readUInt32BE(QCOW2.versionAt) >= 3 && head.readUInt32BE(QCOW2.featuresAt) & QCOW2.corrupt;
    return {
      isEncrypted: format === 'qcow2' && cipher === QCOW2.luks,
      whyReadOnly: isCorrupt ? 'qemu has marked it as corrupt; to write to it, run qemu-img check -r all' : undefined,
    };
  }
  return {};
}

function vmdkFacts(sample: Sample, head: Buffer): HeaderFacts {
  const isSparse = sample.head.startsWith('KDMV');
  const type = isSparse ? undefined : /^createType\s*=\s*"(\w+)"/m.exec(sample.head)?.[1];
  if (type === 'streamOptimized' || (isSparse && head.readUInt16LE(VMDK.compressionAt) !== 0)) {
    return { whyReadOnly: `a stream-optimized vmdk cannot be rewritten in place; ${CONVERT}` };
  }
  const isBeyondQemu = type === 'seSparse' || (isSparse && head.readUInt32LE(VMDK.versionAt) === 3);
  return isBeyondQemu ? { whyReadOnly: `qemu cannot write this kind of vmdk; ${CONVERT}` } : {};
}
