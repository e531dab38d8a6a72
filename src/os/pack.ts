// A pack is a program in one file: its CommonJS chunks, each with V8's compiled form of it. scripts/bundle.js makes it.
// Only the chunks that are used are read. A process that lasts then reads all sources, so it keeps its own version
// whatever becomes of the package.
//
// The file is a line with its version and the index's length, the index in JSON, all sources, and all compiled forms.
import { createRequire } from 'node:module';

type Span = readonly [start: number, end: number];

export interface PackIndex {
  readonly engine: string;
  readonly sourceBytes: number;
  readonly chunks: Record<string, readonly [source: Span, compiled: Span] | undefined>;
}

export const PACK_MARK = 'sdbc pack 1';
/** V8 refuses what it compiled with other flags or in another version, but does not tell apart two builds of one. */
export const ENGINE = `${process.version} ${process.versions.v8} ${process.platform} ${process.arch}`;
const FIRST_LINE_BYTES = 32;
const SETTLE_MS = 1000;

export const wrapChunk = (code: string): string => `(function (module, exports, require, lazy, packMeta) {${code}\n})`;

const requireOutside = createRequire(import.meta.url);
const { closeSync, fstatSync, openSync, readSync } = requireOutside('node:fs') as typeof import('node:fs');
const { pathToFileURL } = requireOutside('node:url') as typeof import('node:url');
const { Script } = requireOutside('node:vm') as typeof import('node:vm');

class PackFile {
  readonly index: PackIndex;
  private readonly fd: number;
  private readonly modifiedMs: number;
  private readonly bodyAt: number = 0;
  private sources: Buffer | undefined;

  constructor(private readonly url: URL) {
    this.fd = openSync(url, 'r');
    this.modifiedMs = fstatSync(this.fd).mtimeMs;
    const [line] = this.read([0, FIRST_LINE_BYTES]).toString().split('\n');
    if (!line.startsWith(`${PACK_MARK} `)) throw this.damage();
    const indexEnd = line.length + 1 + Number(line.slice(PACK_MARK.length));
    this.index = JSON.parse(this.read([line.length + 1, indexEnd]).toString()) as PackIndex;
    this.bodyAt = indexEnd;
  }

  source(span: Span): string {
    return (this.sources?.subarray(...span) ?? this.read(span)).toString('latin1');
  }

  compiled(span: Span): Buffer | undefined {
    return this.sources || this.index.engine !== ENGINE ? undefined : this.read(span);
  }

  settle(): void {
    try {
      this.sources = this.read([0, this.index.sourceBytes]);
      closeSync(this.fd);
    } catch {
      // What is loaded works on, and whoever needs more is told.
    }
  }

  private read([start, end]: Span): Buffer {
    const bytes = Buffer.allocUnsafeSlow(end - start);
    const isWhole = readSync(this.fd, bytes, 0, bytes.length, this.bodyAt + start) === bytes.length;
    if (!isWhole || fstatSync(this.fd).mtimeMs !== this.modifiedMs) throw this.damage();
    return bytes;
  }

  private damage(): Error {
    return new Error(`Cannot find module '${this.url.pathname}', which is damaged or has been overwritten`);
  }
}

/** Runs the chunk `entry` of the pack at `url`, and returns what it exports. */
export function runPack(url: URL, entry: string): unknown {
  const file = new PackFile(url);
  setTimeout(() => file.settle(), SETTLE_MS).unref();
  const meta = { url: url.href, resolve: (id: string) => pathToFileURL(requireOutside.resolve(id)).href };
  const loaded = new Map<string, { exports: object }>();

  function require(id: string): object {
    const chunk = file.index.chunks[id];
    if (!chunk) return requireOutside(id) as object;
    const known = loaded.get(id);
    if (known) return known.exports;
    const script = new Script(file.source(chunk[0]), { filename: id, cachedData: file.compiled(chunk[1]) });
    const module = { exports: {} };
    loaded.set(id, module);
    try {
      (script.runInThisContext() as (...args: unknown[]) => void)(module, module.exports, require, lazy, meta);
    } catch (error) {
      loaded.delete(id);
      throw error;
    }
    return module.exports;
  }

  /** Stands in for a chunk until its first use, when `replace` puts the chunk in its place. */
  function lazy(id: string, replace: (exports: object) => object): object {
    return new Proxy({}, { get: (_, key) => Reflect.get(replace(require(id)), key) as unknown });
  }

  return require(entry);
}
