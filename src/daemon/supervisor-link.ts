import { once } from 'node:events';
import { sendToParent, type LockRequest, type ServerStart, type ToServer } from './messages.js';

/** The server's end of the channel. If the supervisor dies, the server carries on alone. */
export class SupervisorLink {
  readonly start: Promise<ServerStart>;
  onStop: () => void = () => (this.stopWanted = true);
  stopWanted = false;
  private readonly waiting = new Map<number, () => void>();
  private lastId = 0;

  constructor() {
    this.start = once(process, 'message').then(([message]) => message as ServerStart);
    process.on('message', (message: ToServer) => {
      if (message.type === 'stop') this.onStop();
      else if (message.type === 'done') this.waiting.get(message.id)?.();
    });
    process.on('disconnect', () => this.waiting.forEach((done) => done()));
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => this.onStop());
  }

  async ask(request: LockRequest): Promise<void> {
    if (!process.connected) return;
    const id = ++this.lastId;
    const done = new Promise<void>((resolve) => this.waiting.set(id, resolve));
    await sendToParent({ ...request, id });
    await done;
    this.waiting.delete(id);
  }
}
