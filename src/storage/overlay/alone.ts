import { stat } from 'node:fs/promises';
import { quote, SdbcError, shellWord } from '../../os/errors.js';
import { baseNamedBy, readHeader, recordIn } from './header.js';

/** An overlay that is given as an image has its base opened by qemu, which checks nothing and is given no secret. */
export async function expectUsableAlone(path: string): Promise<void> {
  const header = await readHeader(path);
  const record = header && recordIn(header);
  if (!header || !record) return;
  const base = baseNamedBy(header, path);
  const file = base.startsWith('/') ? await stat(base, { bigint: true }).catch(() => undefined) : undefined;
  if (file && Number(file.mtimeMs) === record.modifiedMs) return;
  const cure = `open that with --overlay ${shellWord(path)}, so that its version is checked`;
  throw new SdbcError('EINVAL', `${quote(path)} is an overlay of ${quote(base)}; ${cure}`);
}
