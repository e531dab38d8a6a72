// A mark tells the next attach of an image, whatever its options, of a layer's file that is in use for that image.
//
// Format, version 1: a file in `marks/` of the state directory, named `IDENTITY-LOCATION-PATH.KIND` by the CRC-32 of each
// in hex, with one line of JSON: `version`, `identity`, `location`, the `path` of the layer's file, and any
// `mountpoint`. A mark is durable before that file is used, so one that is not JSON stands for nothing.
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
  readonly mountpoint?: string;
}

const sumOf = (text: string): string => crc32(text).toString(16);

/** The start of the name of a file that is about an image. */
export function nameFor({ identity, location }: ImageName): string {
  return `${sumOf(identity)}-${sumOf(location)}`;
}

/** Whether a name may be for the image, by its identity or by its location. Without an image, any is. */
export function isNamedFor(name: string, image: ImageName | undefined): boolean {
  const [identity, location] = name.split('-');
  return !image || identity === sumOf(image.identity) || location === sumOf(image.location);
}

export class Marks {
  private readonly directory: string;

  constructor(
    private readonly files: LocalFiles,
    stateDir: string,
    private readonly kind: 'log' | 'void' | 'cache',
  ) {
    this.directory = join(stateDir, 'marks');
  }

  /** Those with the image's identity or at its location; without an image, all. */
  async find(image?: ImageName): Promise<Mark[]> {
    const names = (await this.files.list(this.directory)).filter((name) => name.endsWith(`.${this.kind}`));
    const marks: Mark[] = [];
    for (const name of names.filter((name) => isNamedFor(name, image))) {
      const mark = await this.read(join(this.directory, name));
      if (mark && (!image || mark.identity === image.identity || mark.location === image.location)) marks.push(mark);
    }
    return marks;
  }

  async leave({ identity, location, path, mountpoint }: Mark): Promise<void> {
    const at = this.pathOf({ identity, location, path });
    // One that is there stays, since a power cut may come at any step. It may not have been synced yet.
    const earlier = (await this.read(at)) && (await this.files.open(at));
    if (!earlier) await this.files.remove(at);
    const file = earlier ?? (await this.files.create(at));
    try {
      const text = `${JSON.stringify({ version: VERSION, identity, location, path, mountpoint })}\n`;
      if (!earlier) await file.write(0, Buffer.from(text));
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
    return join(this.directory, `${nameFor({ identity, location })}-${sumOf(path)}.${this.kind}`);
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
