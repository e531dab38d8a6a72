// Ceph images, in qemu's spelling: rbd:POOL/IMAGE[@SNAPSHOT][:OPTION=VALUE]..., where a backslash escapes.
import { quote, SdbcError } from '../../os/errors.js';

const CLUSTER_OPTION = /^(conf|mon[-_ ]host)=/;

export function isRbd(text: string): boolean {
  return text.startsWith('rbd:');
}

/** `identity` leaves out the options that only say how to reach the image. No message repeats an option's value. */
export function parseRbd(text: string): { image: string; identity: string } {
  const fields = text.slice('rbd:'.length).match(/(?:\\.|[^:])+/gs) ?? [];
  const [image = '', ...options] = fields.map((field) => field.replace(/\\(.)/gs, '$1'));
  if (!/^[^/=]+\/[^=]+$/.test(image) || text.includes('\0')) {
    throw new SdbcError('EINVAL', 'a Ceph image is written rbd:POOL/IMAGE[:OPTION=VALUE]...');
  }
  const invalid = (problem: string): SdbcError => new SdbcError('EINVAL', `${quote(`rbd:${image}`)} ${problem}`);
  if (options.some((option) => /^\s*(key|password|secret)\s*=/i.test(option))) {
    throw invalid('has a key in it, which every user could see in ps; give :keyring=FILE or :keyfile=FILE');
  }
  if (options.some((option) => /^(conf|keyring|keyfile)=[^/]/.test(option))) {
    throw invalid('names a file by a relative path; give the absolute path');
  }
  return {
    image,
    identity: ['rbd', image, ...options.filter((option) => CLUSTER_OPTION.test(option)).sort()].join(':'),
  };
}
