// Keeps a cache directory within its bound, over all its images and mounts. They share nothing but the files: each looks
// at the whole after it has added a step, and evicts what has been used least, whoever's that is. A scan's chunks have
// no uses, so they make room for one another.
import { SdbcError } from '../../os/errors.js';
import type { LocalFile } from '../../os/local-files.js';
import { boundOf } from './bound.js';
import { CHUNK_BYTES, DATA_AT, MAX_LEVEL, SEGMENT_CHUNKS, Uses } from './format.js';
import type { Place } from './record.js';
import { type SizedFile, survey } from './survey.js';

const STEPS = 64;
/** Left for others, who have added less than a step since they looked. */
const SPARE_STEPS = 4;
const EVICTED_STEPS = 4;
/** Uses are halved for each such time in which their segment is idle. */
const HALF_LIFE_MS = 24 * 3600_000;

interface Candidate {
  readonly path: string;
  bytes: number;
  readonly usedMs: number;
  /** A bit for each level that some chunk has. */
  readonly levels: number;
}

export class Room {
  private boundBytes: number | undefined;
  private leftBytes = 0;

  constructor(
    private readonly place: Place,
    private readonly onEvicted: (bytes: number) => void,
  ) {}

  has(bytes: number): boolean {
    return bytes <= this.leftBytes;
  }

  take(bytes: number): void {
    this.leftBytes -= bytes;
  }

  /** One call at a time. ENOSPC if write logs leave no room. */
  async make(bytes: number): Promise<void> {
    const boundBytes = (this.boundBytes ??= await boundOf(this.place));
    const stepBytes = boundBytes / STEPS;
    const { cached, totalBytes } = await survey(this.place.files, this.place.path);
    const excessBytes = totalBytes + bytes + SPARE_STEPS * stepBytes - boundBytes;
    if (excessBytes > 0) {
      const segments = cached.filter(({ segment }) => segment);
      const freedBytes = await this.evict(segments, excessBytes + EVICTED_STEPS * stepBytes);
      this.onEvicted(freedBytes);
      if (freedBytes < excessBytes) throw new SdbcError('ENOSPC', 'its size leaves no room');
    }
    this.leftBytes = Math.max(bytes, stepBytes);
  }

  private async evict(segments: readonly SizedFile[], wantedBytes: number): Promise<number> {
    const candidates: Candidate[] = [];
    for (const { path, bytes } of segments) {
      await this.withUses(path, (_, uses) => {
        const levels = this.levelsOf(uses).reduce((bits, level) => bits | (1 << level), 0);
        // One that is still being filled for the first time has no levels yet.
        candidates.push({
          path,
          bytes,
          usedMs: uses.usedMs || Number.MAX_VALUE,
          levels: levels === 1 ? 1 << 1 : levels,
        });
      });
    }
    candidates.sort((a, b) => a.usedMs - b.usedMs);
    let freedBytes = 0;
    let level = 0;
    while (freedBytes < wantedBytes && ++level <= MAX_LEVEL) {
      for (const candidate of candidates) {
        for (let gainedBytes = candidate.levels & (1 << level); gainedBytes > 0 && freedBytes < wantedBytes;) {
          gainedBytes = await this.thin(candidate, level, wantedBytes - freedBytes);
          freedBytes += gainedBytes;
        }
      }
    }
    // All that is left has been used, so earlier uses must fade, or nothing new could ever stay.
    if (level > 1) for (const { path } of candidates) await this.age(path);
    return freedBytes;
  }

  /** Frees chunks up to that level, and resolves to the space gained. */
  private async thin(candidate: Candidate, level: number, wantedBytes: number): Promise<number> {
    const { files } = this.place;
    const { path, bytes } = candidate;
    await this.withUses(path, async (file, uses) => {
      const levels = this.levelsOf(uses);
      const chunkBytes = bytes / (levels.filter(Boolean).length || SEGMENT_CHUNKS);
      let canPunch = true;
      for (let from = 0, to = 0; from < SEGMENT_CHUNKS && wantedBytes > 0; from = ++to) {
        for (; to < SEGMENT_CHUNKS && levels[to] <= level && wantedBytes > 0; to++) {
          if (levels[to]) wantedBytes -= chunkBytes;
        }
        if (to === from) continue;
        canPunch &&= await file.punch(DATA_AT + from * CHUNK_BYTES, (to - from) * CHUNK_BYTES);
        uses.levels.fill(0, from, to);
      }
      if (canPunch && uses.levels.some(Boolean)) await uses.write(file);
      else await files.remove(path);
    });
    candidate.bytes = await files.allocatedBytes(path);
    return Math.max(0, bytes - candidate.bytes);
  }

  private age(path: string): Promise<void> {
    return this.withUses(path, (file, uses) => {
      uses.levels.set(uses.levels.map((level) => (level > 1 ? level - 1 : level)));
      return uses.write(file);
    });
  }

  private levelsOf({ levels, usedMs }: Uses): Uint8Array {
    const halvings = Math.max(0, Math.floor((this.place.clock.wallMs() - usedMs) / HALF_LIFE_MS));
    return levels.map((level) => level && 1 + Math.floor((Math.min(level, MAX_LEVEL) - 1) / 2 ** halvings));
  }

  /** A file that cannot be used is passed over. */
  private async withUses(path: string, use: (file: LocalFile, uses: Uses) => Promise<void> | void): Promise<void> {
    const file = await this.place.files.open(path).catch(() => undefined);
    if (!file) return;
    await Uses.read(file)
      .then((uses) => use(file, uses))
      .catch(() => {});
    await file.close();
  }
}
