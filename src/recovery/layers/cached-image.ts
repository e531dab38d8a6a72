// One attached disk's use of a cache directory. Before the image changes, either the record allows for that change, or
// the cache has been ended for good.
import { Entry } from '../../cache/store/entry.js';
import { type Clock, sleep, type Timer, waitAtMost } from '../../os/clock.js';
import { messageOf, quote, SdbcError } from '../../os/errors.js';
import { ChunkStore } from '../../storage/cache-dir/chunk-store.js';
import { SEGMENT_BYTES } from '../../storage/cache-dir/format.js';
import { VersionRecord } from '../../storage/cache-dir/record.js';
import { WriteIntent } from '../../storage/cache-dir/write-intent.js';
import { formatOfIdentity } from '../../storage/qemu/formats.js';
import type { CacheDirectory } from '../options.js';
import { CachedDevice } from './cached-device.js';
import { encodeVersion, judgeRecord, takeMarkFromElsewhere, type Terms, termsFor } from './cached-version.js';
import { LastingFingerprint } from './lasting-fingerprint.js';
import type { Layer, LayerContext } from './layer.js';
import type { Mark, Marks } from './marks.js';

const PATIENCE_MS = 5000;
/** How long a segment stays in the write intent after its last write. */
const REST_MS = 1000;
/** After this long without a change of ours, the image's time is looked at before the next. */
const PAUSE_MS = 100;
/** A write that comes this soon after another may leave a file's time as it is. FAT counts in steps of two seconds. */
const TIME_STEPS_MS = { fine: 20, coarse: 2000 };

export async function openCachedImage(
  context: LayerContext,
  cacheDir: CacheDirectory,
  marks: Marks,
  found: readonly Mark[],
): Promise<CachedImage> {
  const { disk, files, keeper, options } = context;
  const place = { ...cacheDir, files, clock: disk.node.clock };
  const isWriter = !disk.storage.readOnly;
  const terms = await termsFor(context, cacheDir);
  let record = await VersionRecord.find(place, disk.info.location, isWriter);
  try {
    const mark = found.find(({ path }) => path === record?.uniquePath);
    const counts = record && (mark ?? (await takeMarkFromElsewhere(record, context).catch(() => false)));
    const verdict = terms.whyBrief ?? (record && counts && (await judgeRecord(record, terms, context)));
    if (options.onlyRecovers && !(verdict instanceof Entry)) throw new SdbcError('ESTALE', 'it is out of date');
    if (typeof verdict === 'string') options.reporter.notice(`${disk.label} starts with a cold cache: it ${verdict}`);
    if (record && verdict instanceof Entry)
      return await new CachedImage(context, record, terms, marks, mark, verdict).open();
    if (mark) await marks.remove(mark);
    await record?.close();
    // Its version follows in `start`.
    record = await VersionRecord.make(place, disk.info.location, isWriter, new Uint8Array());
    if (!terms.whyBrief) await keeper.readWitnesses();
    return await new CachedImage(context, record, terms, marks).open();
  } catch (error) {
    await record?.close().catch(() => {});
    throw error;
  }
}

export class CachedImage implements Layer {
  readonly device: CachedDevice;
  /** Absent if the cache is for this attach alone, like the fingerprint. */
  readonly mark: Mark | undefined;
  private readonly fingerprint: LastingFingerprint | undefined;
  private readonly chunks: ChunkStore;
  private readonly intent: WriteIntent;
  private readonly clock: Clock;
  private isMarked: boolean;
  /** What changes must wait for. */
  private gate: Promise<unknown> | undefined;
  /** Of a sync of our own. An earlier server's writes may be lost, so the module's next sync must fail in its place. */
  private untoldFailure: Error | undefined;
  private starting: Promise<void> | undefined;
  private marking: Promise<void> | undefined;
  private storing: Promise<unknown> = Promise.resolve();
  private nextStore: Promise<void> | undefined;
  private ending: Promise<void> | undefined;
  private isEnded = false;
  private isClosing = false;
  private isClosed = false;
  private hasWarned = false;
  private changesUnderWay = 0;
  private lastChangeMs = -Infinity;
  private settleTimer: Timer | undefined;

  constructor(
    private readonly context: LayerContext,
    private readonly record: VersionRecord,
    private readonly terms: Terms,
    private readonly marks: Marks,
    mark?: Mark,
    earlier?: Entry,
  ) {
    const { disk, keeper, beneath } = context;
    const { identity, location } = disk.info;
    const { intent } = record.content;
    this.clock = disk.node.clock;
    this.isMarked = mark !== undefined;
    this.intent = new WriteIntent(this.clock, intent.isEmpty ? undefined : intent);
    if (!terms.whyBrief) {
      this.mark = mark ?? { identity, location, path: record.uniquePath };
      this.fingerprint = new LastingFingerprint(keeper, this.clock, () => this.store(), earlier);
    }
    this.chunks = new ChunkStore(record, {
      stats: disk.stats,
      imageBytes: () => beneath.sizeBytes,
      mayFill: (index) => !context.options.onlyRecovers && this.intent.mayFill(index),
      onTrouble: (reason) => this.warnOnce(reason),
      onBroken: (reason) => this.endSoon(reason),
    });
    this.device = new CachedDevice(beneath, this.chunks, this);
  }

  async open(): Promise<this> {
    await this.chunks.open();
    return this;
  }

  start(): Promise<void> {
    const { disk, beneath } = this.context;
    disk.prefetchBeneath = (fba, lengthFbas) => this.device.prefetch(fba, lengthFbas);
    const mustAdopt = !this.isMarked || (this.intent.inherited && this.record.isWriter);
    if (!this.mark || !mustAdopt) return Promise.resolve();
    // What earlier writers have not synced could be cached, and then be lost from the image. No change may pass this
    // sync, which would swallow the news of its loss.
    const synced = beneath.sync().catch((error: Error) => {
      throw (this.untoldFailure = error);
    });
    this.holdChanges(synced);
    this.starting = synced.then(() => this.adopt()).catch((error) => this.endSoon(messageOf(error)));
    return Promise.resolve();
  }

  /** A change of the image in this range. */
  async aroundChange(
    offsetBytes: number,
    lengthBytes: number,
    isDurable: boolean,
    change: () => Promise<void>,
  ): Promise<void> {
    await this.inOwnName(async () => {
      const touched = this.intent.beginWrite(offsetBytes, lengthBytes);
      const allowed = async (): Promise<void> => {
        if (this.fingerprint && (this.isEnded || touched.some(({ isStored }) => !isStored))) await this.store();
        await change();
      };
      try {
        await (this.fingerprint?.around(allowed) ?? allowed());
      } catch (error) {
        this.noteFailure();
        throw error;
      } finally {
        this.intent.endWrite(touched, isDurable);
      }
    });
  }

  aroundSync(sync: () => Promise<void>): Promise<void> {
    const onSynced = this.intent.beginSync();
    return this.inOwnName(async () => {
      try {
        const { untoldFailure } = this;
        this.untoldFailure = undefined;
        if (untoldFailure) throw untoldFailure;
        await sync();
        onSynced();
      } catch (error) {
        this.noteFailure();
        throw error;
      }
    });
  }

  async stop(): Promise<void> {
    this.context.disk.prefetchBeneath = undefined;
    this.isClosing = true;
    this.settleTimer?.cancel();
    if (!this.fingerprint || this.isEnded) return;
    const settled = Promise.resolve(this.starting)
      .then(() => this.settle(0))
      .then(() => this.chunks.flush());
    await waitAtMost(this.clock, PATIENCE_MS, settled);
  }

  async close(isAtRest: boolean): Promise<void> {
    const { fingerprint, record } = this;
    const hasChanged = this.lastChangeMs > -Infinity || this.changesUnderWay > 0;
    this.isClosing = true;
    fingerprint?.end();
    if (this.context.disk.lastingFailure || (hasChanged && !isAtRest)) this.endSoon();
    else if (fingerprint && isAtRest) {
      if (hasChanged || (record.isWriter && this.starting)) await this.store(true).catch(() => {});
      await this.outwaitTimeStep(Entry.from(fingerprint.bytes(true)).span.seenMs);
    }
    this.isClosed = true;
    this.chunks.stop();
    const release = async (): Promise<void> => {
      if (!fingerprint) await record.remove().catch(() => {});
      await this.ending?.catch(() => {});
      await this.chunks.close(this.isEnded || !fingerprint).finally(() => record.close());
    };
    await waitAtMost(this.clock, PATIENCE_MS, release()).catch(() => {});
  }

  /** Makes the cache count for later attaches. */
  private async adopt(): Promise<void> {
    await this.chunks.flush(new Set());
    if (this.record.isWriter) this.intent.inherited = undefined;
    await this.store();
    if (this.isEnded || this.isMarked) return;
    await (this.marking = this.marks.leave(this.mark as Mark));
    this.isMarked = true;
  }

  /** The keeper takes the image's next time for our doing, so a stranger's write before that must be seen now. */
  private async inOwnName(change: () => Promise<void>): Promise<void> {
    if (this.changesUnderWay++ === 0 && this.clock.nowMs() - this.lastChangeMs > PAUSE_MS) this.lookForStranger();
    try {
      if (this.gate) await this.gate;
      await change();
    } finally {
      this.changesUnderWay--;
      this.lastChangeMs = this.clock.nowMs();
      this.settleSoon();
    }
  }

  private lookForStranger(): void {
    const { info, storage } = this.context.disk;
    // qemu writes its tables when it likes, and loose times show late.
    const isTelling = info.modifiedMs !== undefined && !info.hasLooseTimes && formatOfIdentity(info.identity) === 'raw';
    if (!this.fingerprint || !isTelling || this.isEnded) return;
    const entry = Entry.from(this.fingerprint.bytes(true));
    const look = async (): Promise<void> => {
      const { identity, modifiedMs = 0 } = await storage.describe();
      if (identity === info.identity && !entry.explains(modifiedMs))
        this.endSoon('something else has written the image');
    };
    this.holdChanges(look());
  }

  private holdChanges(work: Promise<unknown>): void {
    const gate = Promise.allSettled([this.gate, work]).then(() => {
      if (this.gate === gate) this.gate = undefined;
    });
    this.gate = gate;
  }

  private noteFailure(): void {
    for (const index of this.intent.noteFailure()) this.chunks.doubt(index * SEGMENT_BYTES, SEGMENT_BYTES);
  }

  private settleSoon(): void {
    if (this.settleTimer || this.isClosing || this.isEnded || !this.intent.maySettle) return;
    const settle = async (): Promise<void> => {
      if (await this.settle(REST_MS)) await this.store().catch(() => {});
      this.settleTimer = undefined;
      this.settleSoon();
    };
    this.settleTimer = this.clock.after(REST_MS, () => void settle(), true);
  }

  private settle(restMs: number): Promise<boolean> {
    return this.intent.settle(restMs, (indexes) => this.chunks.flush(this.fingerprint && indexes));
  }

  /** Makes the present intent and fingerprint durable, or else ends the cache. Rejects if neither can be done. */
  private store(isFinal = false): Promise<void> {
    const { fingerprint } = this;
    if (!fingerprint) return Promise.resolve();
    const write = async (): Promise<void> => {
      this.nextStore = undefined;
      // A slow flush that the close cut short has made nothing durable.
      if (this.isClosed) throw new SdbcError('ENXIO', 'the disk has been detached');
      if (!this.isEnded) {
        const version = encodeVersion(fingerprint.bytes(isFinal), this.terms, this.context);
        const stored = this.intent.store((map) => this.record.store(version, map)).then(() => '');
        const problem = await waitAtMost(this.clock, PATIENCE_MS, stored).catch(messageOf);
        if (problem !== '') this.endSoon(problem ?? 'it is slow');
      }
      if (this.isEnded) await this.end();
    };
    if (!this.nextStore || isFinal) this.storing = (this.nextStore = this.storing.then(write)).catch(() => {});
    return this.nextStore;
  }

  private endSoon(reason?: string): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.chunks.stop();
    const { disk, options } = this.context;
    const what = `${disk.label} goes on without the cache directory ${quote(this.record.place.path)}`;
    if (reason !== undefined) options.reporter.warn(`${what}: ${reason}`);
    this.end().catch(() => {});
  }

  /** Either removal proves that the cache no longer counts. The two may be on different disks. */
  private end(): Promise<void> {
    const unmark = async (): Promise<void> => {
      await this.marking?.catch(() => {});
      if (this.mark && (this.isMarked || this.marking)) await this.marks.remove(this.mark);
    };
    return (this.ending ??= Promise.any([unmark(), this.record.remove()]).catch(({ errors }: AggregateError) => {
      this.ending = undefined;
      const problem = `neither the cache directory nor the state directory can be changed (${messageOf(errors[0])})`;
      throw new SdbcError('EIO', `${problem}, so a write could leave old data in the cache; mend either`);
    }));
  }

  /** While the lock is still held, so that whoever writes next changes the time. */
  private async outwaitTimeStep(modifiedMs: number): Promise<void> {
    const stepMs = modifiedMs % 1000 === 0 ? TIME_STEPS_MS.coarse : TIME_STEPS_MS.fine;
    const leftMs = modifiedMs + stepMs - this.clock.wallMs();
    if (leftMs > 0 && !this.isEnded) await sleep(this.clock, Math.min(leftMs, stepMs));
  }

  private warnOnce(reason: string): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    this.context.options.reporter.warn(
      `the cache directory ${quote(this.record.place.path)} is passed over for now: ${reason}`,
    );
  }
}
