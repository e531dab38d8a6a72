// An adapter that wraps any other, and fails, delays or holds the commands that reach the storage.
import type { Clock, Timer } from '../os/clock.js';
import { SdbcError, type ErrnoCode } from '../os/errors.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { changesBlocks, decodeCommand, flushes, type Command } from '../scsi/cdb.js';
import { Status, type Packet } from '../scsi/packet.js';
import type { ScsiDevice } from '../scsi/scsi-device.js';
import { errorSense } from '../scsi/sense.js';
import { Reset, Tran, type HbaTran } from '../scsi/transport.js';
import type { FaultRules } from './fault-rules.js';
import { reachesMedium } from './medium-adapter.js';

class FaultInjector {
  private readonly delayed = new Map<Packet, Timer>();
  /** Like a system call on dead storage, these yield to neither an abort of their own nor a reset. */
  private readonly hung = new Set<Packet>();
  private unsubscribe: (() => void) | undefined;

  constructor(
    private readonly inner: HbaTran,
    private readonly rules: FaultRules,
    private readonly clock: Clock,
  ) {}

  start(packet: Packet): Tran {
    const command = decodeCommand(packet);
    if (command.operation === 'request-sense' && packet.device.heldSense) packet.reply(packet.device.takeSense());
    else if (!reachesMedium(command)) return this.inner.start(packet);
    else if (this.rules.takeQueueFull()) packet.complete(Status.QUEUE_FULL);
    else if (this.rules.hangs) this.hold(packet);
    else if (this.rules.delayMs > 0) this.delay(packet);
    else return this.failOrForward(packet, command);
    return Tran.ACCEPT;
  }

  /** Aborting everything is how a disk closes. That takes the hung packets too, which must never go on afterwards. */
  abort(device: ScsiDevice, packet?: Packet): boolean {
    if (packet && this.hung.has(packet)) return false;
    if (packet && this.delayed.has(packet)) return this.dropDelayed('aborted', (other) => other === packet);
    if (!packet) {
      for (const held of [...this.hung]) if (held.device === device && this.hung.delete(held)) held.drop('aborted');
      this.dropDelayed('aborted', (other) => other.device === device);
      this.watchRules();
    }
    return this.inner.abort?.(device, packet) ?? false;
  }

  reset(device: ScsiDevice, level: Reset): boolean | Promise<boolean> {
    this.dropDelayed('reset', (packet) => level === Reset.ALL || packet.device === device);
    return this.inner.reset?.(device, level) ?? false;
  }

  private hold(packet: Packet): void {
    this.hung.add(packet);
    this.watchRules();
  }

  private delay(packet: Packet): void {
    const timer = this.clock.after(this.rules.delayMs, () => this.goOn(packet));
    this.delayed.set(packet, timer);
    this.watchRules();
  }

  private dropDelayed(reason: 'aborted' | 'reset', isMeant: (packet: Packet) => boolean): true {
    for (const packet of [...this.delayed.keys()].filter(isMeant)) {
      this.forget(packet);
      packet.drop(reason);
    }
    return true;
  }

  /** Listens only while it has packets, so that the rules keep no closed disk alive. */
  private watchRules(): void {
    if (this.hung.size + this.delayed.size > 0) {
      this.unsubscribe ??= this.rules.onChange(() => {
        const freed = [...(this.rules.hangs ? [] : this.hung), ...(this.rules.delayMs > 0 ? [] : this.delayed.keys())];
        for (const packet of freed) this.goOn(packet);
      });
    } else {
      this.unsubscribe?.();
      this.unsubscribe = undefined;
    }
  }

  private forget(packet: Packet): void {
    this.delayed.get(packet)?.cancel();
    this.delayed.delete(packet);
    this.hung.delete(packet);
    this.watchRules();
  }

  /** The packet was accepted, so a refusal from below has to end it. */
  private goOn(packet: Packet): void {
    this.forget(packet);
    let result: Tran;
    try {
      result = this.failOrForward(packet, decodeCommand(packet));
    } catch (error) {
      return packet.fail(errorSense(error, 'write'));
    }
    if (result === Tran.BUSY) packet.complete(Status.BUSY);
    else if (result !== Tran.ACCEPT) packet.drop('transport-error');
  }

  private failOrForward(packet: Packet, command: Command): Tran {
    const code = this.errorFor(command, packet.device.blockBytes / FBA_BYTES);
    if (!code) return this.inner.start(packet);
    packet.fail(errorSense(new SdbcError(code, 'injected fault'), command.operation === 'read' ? 'read' : 'write'));
    return Tran.ACCEPT;
  }

  private errorFor(command: Command, fbasInBlock: number): ErrnoCode | undefined {
    const range = [command.lba * fbasInBlock, command.blocks * fbasInBlock] as const;
    if (command.operation === 'read') return this.rules.errorFor('read', ...range);
    const writes = changesBlocks(command) || command.operation === 'grow';
    return (
      (writes ? this.rules.errorFor('write', ...range) : undefined) ??
      (flushes(command) ? this.rules.errorFor('sync', ...range) : undefined)
    );
  }
}

/** The transport vector to attach in place of `inner`. */
export function injectFaults(inner: HbaTran, rules: FaultRules, clock: Clock): HbaTran {
  const injector = new FaultInjector(inner, rules, clock);
  const own: Partial<HbaTran> = {
    start: (packet) => injector.start(packet),
    // Every read must meet the rules.
    readNow: undefined,
    abort: (device, packet) => injector.abort(device, packet),
    reset: inner.reset && ((device, level) => injector.reset(device, level)),
  };
  // Every other member is the inner adapter's, and runs with that as `this`.
  return new Proxy(inner, {
    get(_inner, name: keyof HbaTran): unknown {
      const member: unknown = Reflect.get(Object.hasOwn(own, name) ? own : inner, name);
      return typeof member === 'function' ? member.bind(inner) : member;
    },
  });
}
