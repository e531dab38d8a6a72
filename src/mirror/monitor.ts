// The health monitor: it keeps one link to the peer, and says when the peer has been silent for too long. Silence is
// counted in ticks, so that a node which was itself stopped does not blame the other.
import type { Clock, Timer } from '../os/clock.js';
import { Frame, type Hello } from './frames.js';
import { Link, type LinkListener } from './link.js';
import type { Connection, Network } from './network.js';

const TICK_MS = 250;
/** Longer than a supervised restart takes. */
const SILENT_TICKS = 6;

export interface MonitorListener {
  onLinkUp(link: Link): void;
  onFrame(type: number, body: Buffer): void;
  onLinkLost(): void;
  onTick(): void;
  warn(message: string): void;
}

export class Monitor implements LinkListener {
  link: Link | undefined;
  /** Whether the peer has ever answered. One that has not may only be misconfigured, and is never fenced. */
  hasMet = false;
  private ticksWithoutPeer = 0;
  private readonly greeting = new Set<Link>();
  private dialling = false;
  /** The peer has answered, and is to call back, for this many more ticks. */
  private callBackTicks = 0;
  private timer: Timer | undefined;
  private stopped = false;

  constructor(
    private readonly network: Network,
    private readonly clock: Clock,
    private readonly hello: Hello,
    private readonly listener: MonitorListener,
  ) {}

  /** Silent is not dead: it only means that trying the peer's locks is worth while. */
  get peerIsDown(): boolean {
    return !this.link && this.ticksWithoutPeer >= SILENT_TICKS;
  }

  /** Whether a link may be about to come up. */
  get isTrying(): boolean {
    return this.dialling || this.greeting.size > 0 || this.callBackTicks > 0;
  }

  async start(): Promise<void> {
    await this.network.listen(
      (connection) => this.greet(connection, false),
      (why) => this.listener.warn(why),
    );
    this.dial();
    this.scheduleTick();
  }

  async stop(): Promise<void> {
    this.link?.goodbye();
    await this.link?.confirm();
    this.stopped = true;
    this.timer?.cancel();
    this.network.close();
    for (const link of [this.link, ...this.greeting]) link?.close();
  }

  /** Both nodes dial, and both keep the connection that the one with the lesser name made. */
  onHello(link: Link, { node }: Hello): void {
    this.greeting.delete(link);
    if (node === this.hello.node) return link.close('it is this node itself; give --peer the other node');
    const dials = this.hello.node < node;
    if (link.dialled !== dials) {
      // The other end closes it, once it has our greeting.
      if (link.dialled) link.close();
      else this.greeting.add(link);
      if (dials) this.dial();
      else this.callBackTicks = SILENT_TICKS;
      return;
    }
    this.link?.close();
    this.link = link;
    this.hasMet = true;
    this.listener.onLinkUp(link);
  }

  onFrame(link: Link, type: number, body: Buffer): void {
    if (link !== this.link) return link.close();
    if (type !== Frame.GOODBYE) return this.listener.onFrame(type, body);
    link.silentTicks = SILENT_TICKS;
    link.close();
    this.listener.onTick();
  }

  onClosed(link: Link, fault?: string): void {
    this.greeting.delete(link);
    if (fault !== undefined) this.listener.warn(`cannot pair with ${link.connection.remote}: ${fault}`);
    if (link !== this.link) return;
    this.link = undefined;
    this.ticksWithoutPeer = link.silentTicks;
    this.listener.onLinkLost();
  }

  private greet(connection: Connection, dialled: boolean): void {
    if (this.stopped) connection.close();
    else this.greeting.add(new Link(connection, dialled, this.hello, this));
  }

  private dial(): void {
    if (this.stopped || this.dialling || [...this.greeting].some((link) => link.dialled)) return;
    this.dialling = true;
    this.network.dial(
      (connection) => {
        this.dialling = false;
        this.greet(connection, true);
      },
      (why) => {
        this.dialling = false;
        if (why !== undefined) this.listener.warn(why);
      },
    );
  }

  private scheduleTick(): void {
    this.timer = this.clock.after(TICK_MS, () => {
      this.scheduleTick();
      if (!this.link) this.ticksWithoutPeer++;
      if (this.callBackTicks > 0) this.callBackTicks--;
      for (const link of [this.link, ...this.greeting]) if (link && ++link.silentTicks >= SILENT_TICKS) link.close();
      if (this.link) this.link.ping();
      else this.dial();
      this.listener.onTick();
    });
  }
}
