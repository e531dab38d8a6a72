// A mark tells the next attach of an image, whatever its options, of a layer's file that is in use for that image.
//
// Format, version 1: a file in `marks/` of the state directory, named `IDENTITY-LOCATION-PATH.KIND` by the CRC-32 of each
// in hex, with one line of JSON: `version`, `identity`, `location`, and the `path` of the layer's file. A mark is durable
// before that file is used, so one that is not JSON stands for nothing.
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { quote, SdbcError } from '../../os/errors.js';
import type { LocalFiles } from '../../os/local-files.js';
import type { ImageName } from '../../storage/identity.js';

const VERSION = 1;
const MAX_BYTES = 65536;

export interface Mark {
  readonly identity: string;
  readonly location: string;
  readonly path: string;
}

const sumOf = (text: string): string => crc32(text).toString(16);

export class Marks {
  private readonly directory: string;

  constructor(
    private readonly files: LocalFiles,
    stateDir: string,
    private readonly kind: 'log' | 'cache',
  ) {
    this.directory = join(stateDir, 'marks');
  }

  /** Those with the image's identity or at its location; without an image, all. */
  async find(image?: ImageName): Promise<Mark[]> {
    const isCandidate = (name: string): boolean => {
      const [identity, location] = name.split('-');
      return !image || identity === sumOf(image.identity) || location === sumOf(image.location);
    };
    const names = (await this.files.list(this.directory)).filter((name) => name.endsWith(`.${this.kind}`));
    const marks: Mark[] = [];
    for (const name of names.filter(isCandidate)) {
      const mark = await this.read(join(this.directory, name));
      if (mark && (!image || mark.identity === image.identity || mark.location === image.location)) marks.push(mark);
    }
    return marks;
  }

  async leave({ identity, location, path }: Mark): Promise<void> {
    const at = this.pathOf({ identity, location, path });
    if (await this.read(at)) return this.files.syncName(at);
    await this.files.remove(at);
    const file = await this.files.create(at);
    try {
      await file.write(0, Buffer.from(`${JSON.stringify({ version: VERSION, identity, location, path })}\n`));
      await file.sync();
    } finally {
      await file.close();
    }
    await this.files.syncName(at);
  }

  async remove(mark: Mark): Promise<void> {
    await this.files.remove(this.pathOf(mark));
    await this.files.syncName(this.pathOf(mark));
  }

  private pathOf({ identity, location, path }: Mark): string {
    return join(this.directory, `${[identity, location, path].map(sumOf).join('-')}.${this.kind}`);
  }

  private async read(at: string): Promise<Mark | undefined> {
    const file = await this.files.open(at);
    if (!file) return undefined;
    const bytes = Buffer.alloc(MAX_BYTES);
    const lengthBytes = await file.read(0, bytes).finally(() => file.close());
    let mark: Mark & { version: number };
    try {
      mark = JSON.parse(bytes.toString('utf8', 0, lengthBytes)) as typeof mark;
    } catch {
      return undefined;
    }
    if (mark.version === VERSION) return mark;
    throw new SdbcError('EIO', `${quote(at)} has format version ${mark.version}, which needs a newer sdbc`);
  }
}
