// One connection to the kernel: what the operations share. All of it can be rebuilt from the protocol version.
import { writeSync } from 'node:fs';
import { type Filesystem, MAX_TRANSFER_BYTES } from '../../fs/filesystem.js';
import { systemClock } from '../../os/clock.js';
import { SdbcError } from '../../os/errors.js';
import { tryToSetReadahead } from '../../os/mount.js';
import { pageBytes } from '../../os/page-size.js';
import { deviceCopier } from '../device-copy.js';
import { Notifier } from '../notifier.js';
import { PageCache, type PageKernel } from '../page-cache.js';
import { errnoFor, type ErrorListener, type Transport } from '../transport.js';
import { TruncatingOpens } from '../truncating-opens.js';
import { dropPagesNotification, resendNotification, wakeNotification } from './encode.js';
import { Intake } from './intake.js';
import { type KeptRequest, KeptRequests } from './kept-requests.js';
import { SMALL_TRANSFER_BYTES } from './outbox.js';
import { DIRECT_MMAP_MINOR, Opcode, REPLAY_MINOR, RESEND_MINOR } from './protocol.js';
import { ReadLoop, type RequestHandler } from './read-loop.js';
import { DataReply, Replies } from './replies.js';
import { RequestMemory } from './request-memory.js';
import type { Request, RequestId } from './request.js';
import { findUnanswered, isAwaitedOn } from './unanswered.js';

export interface KernelOptions {
  /** The /dev/fuse descriptor of a mount. It stays the caller's to close. */
  readonly fd: number;
  /** Memory that the next server gets too: see request-memory.ts. */
  readonly memoryFd?: number;
  readonly mountpoint: string;
  /** Whether to spin briefly for the next request before sleeping. */
  readonly poll: boolean;
  /** For a restarted server: the `protocolMinor` of the first. */
  readonly resumeMinor?: number;
  readonly onError: ErrorListener;
}

export interface KernelTransport extends Transport {
  /** Valid after `ready`, as is `canResume`. */
  readonly protocolMinor: number;
  /** Whether a restarted server can get the requests that its predecessor left unanswered. */
  readonly canResume: boolean;
}

/** Answers `session.request`, now or through `defer`. What it throws is the answer too. */
export type Operation = (session: Session) => void;

export class Session implements KernelTransport, RequestHandler {
  readonly intake: Intake;
  readonly request: Request;
  /** For the reads that can block for ever. */
  readonly interrupts = new Map<string, AbortController>();
  readonly replies: Replies;
  /** Answers whichever request is being handled. */
  readonly immediateReply: DataReply;
  readonly pageCache: PageCache;
  readonly truncatingOpens: TruncatingOpens;
  protocolMinor = 0;

  private becomeReady!: () => void;
  failToStart!: (error: SdbcError) => void;
  readonly ready = new Promise<void>((resolve, reject) => {
    this.becomeReady = resolve;
    this.failToStart = reject;
  });
  private becomeClosed!: () => void;
  readonly closed = new Promise<void>((resolve) => (this.becomeClosed = resolve));
  private readonly loop: ReadLoop;
  private readonly notifier: Notifier;
  private readonly memory: RequestMemory;
  private readonly kept: KeptRequests;

  constructor(
    readonly fs: Filesystem,
    private readonly options: KernelOptions,
    private readonly operationFor: (opcode: number) => Operation,
  ) {
    const { fd, resumeMinor } = options;
    this.memory = new RequestMemory(options.memoryFd, resumeMinor !== undefined && resumeMinor < RESEND_MINOR);
    this.kept = new KeptRequests(this.memory);
    this.intake = new Intake(fd, this.memory, this.kept);
    this.request = this.intake.request;
    this.replies = new Replies(fd, options.onError);
    this.immediateReply = new DataReply(this.replies, this.request);
    this.truncatingOpens = new TruncatingOpens(fs.handles.recentOpens);
    this.notifier = new Notifier(deviceCopier(fd));
    this.pageCache = new PageCache(fs, pageKernelOf(this, this.notifier), systemClock, resumeMinor !== undefined);
    this.loop = new ReadLoop(fd, options.poll, this);
    if (resumeMinor !== undefined) this.resume(resumeMinor);
  }

  get canResume(): boolean {
    return this.protocolMinor >= (this.memory.outlastsServer ? REPLAY_MINOR : RESEND_MINOR);
  }

  /** Call this after the reply to INIT, which lowers the mount's readahead. */
  start(minor: number): void {
    this.protocolMinor = minor;
    tryToSetReadahead(this.options.mountpoint, MAX_TRANSFER_BYTES);
    this.becomeReady();
  }

  dispatch(): void {
    const { request, replies } = this;
    const isQuick = isSmallTransfer(request);
    if (!isQuick) replies.flush();
    replies.holding = isQuick && this.intake.hasMore;
    try {
      this.operationFor(request.opcode)(this);
    } catch (error) {
      this.fail(request, error);
    }
    if (!replies.holding) replies.flush();
    replies.holding = false;
  }

  /** Answers the present request later. `work` must take what it needs from the request before it first waits. */
  defer(work: (kept: KeptRequest) => Promise<void>): void {
    const kept = this.kept.keep(this.request.startAddress, this.request.wholeBytes);
    const end = (): void => {
      this.kept.release(kept);
      this.loop.answered();
    };
    const answering = work(kept);
    this.loop.deferred();
    answering.then(end, (error) => {
      this.fail(kept, error);
      end();
    });
  }

  wake(poller: number): void {
    this.notify(wakeNotification(poller));
  }

  close(error?: SdbcError): void {
    if (error) this.options.onError(error);
    for (const interrupt of this.interrupts.values()) interrupt.abort();
    this.failToStart(error ?? new SdbcError('ENODEV', 'the mount was unmounted before it was ready; mount it again'));
    if (error) this.becomeClosed();
    else void this.notifier.end().then(this.becomeClosed);
  }

  private fail(id: RequestId, error: unknown): void {
    this.replies.fail(id, errnoFor(error, this.options.onError));
  }

  private resume(minor: number): void {
    this.start(minor);
    if (minor >= RESEND_MINOR) {
      this.notify(resendNotification());
    } else {
      this.intake.replay(findUnanswered(this.intake, this.kept, (id) => isAwaitedOn(this.options.fd, id)));
      this.loop.scheduleTurn();
    }
    // They poll again, and so become known.
    for (const [poller] of this.fs.handles.pollers.all.values()) this.wake(poller);
  }

  /** Only for notifications that never wait. */
  private notify(notification: Buffer): void {
    try {
      writeSync(this.options.fd, notification);
    } catch (error) {
      // If the mount has gone meanwhile, the read loop finds that out and closes.
      this.options.onError(error);
    }
  }
}

function pageKernelOf(session: Session, notifier: Notifier): PageKernel {
  return {
    pageBytes: pageBytes(),
    get directHandles() {
      return session.protocolMinor >= DIRECT_MMAP_MINOR ? 'some' : 'none';
    },
    dropsAfterDirectWrites: false,
    dropsRanges: true,
    drop: (node, start, end, lane) =>
      notifier.drop(node, lane, { base64: dropPagesNotification(node, start, end).toString('base64') }),
    prepareToDrop: () => notifier.prepare(),
    isOnlySlow: () => notifier.isOnlySlow(),
  };
}

function isSmallTransfer(request: Request): boolean {
  const { opcode } = request;
  return (opcode === Opcode.READ || opcode === Opcode.WRITE) && request.lengthBytes <= SMALL_TRANSFER_BYTES;
}
