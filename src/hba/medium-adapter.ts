// The adapter with one disk, at target 0 and LUN 0, that it emulates over a Medium.
import type { Clock } from '../os/clock.js';
import { codeOf } from '../os/errors.js';
import { AdapterCapabilities } from '../scsi/adapter-capabilities.js';
import type { Segments } from '../scsi/block-device.js';
import { changesBlocks, decodeCommand, type Command } from '../scsi/cdb.js';
import { blocksOf, describeDisk, lbaStatusData, type DiskDescription } from '../scsi/disk-pages.js';
import type { Packet } from '../scsi/packet.js';
import type { ScsiDevice } from '../scsi/scsi-device.js';
import { clipRead, clipWrite, lengthOf } from '../scsi/segments.js';
import { errorSense, Sense, senseData } from '../scsi/sense.js';
import { Interconnect, Reset, Tran, type HbaTran } from '../scsi/transport.js';
import type { Medium } from './medium.js';

interface Task {
  readonly packet: Packet;
  readonly command: Command;
}

const MEDIUM_OPERATIONS = new Set([
  'read',
  'write',
  'synchronize-cache',
  'unmap',
  'write-same',
  'get-lba-status',
  'grow',
]);

/** Whether a command reaches the storage, and does not just ask about the disk. */
export function reachesMedium({ operation }: Command): boolean {
  return MEDIUM_OPERATIONS.has(operation);
}

export class MediumAdapter extends AdapterCapabilities implements HbaTran {
  readonly interconnectType = Interconnect.PARALLEL;

  private readonly blockBytes: number;
  private readonly readOnly: boolean;
  private waiting: Task[] = [];
  private readonly running = new Set<Packet>();
  private pumping = false;
  private quiesced = false;
  private readonly onIdle: (() => void)[] = [];
  private unitAttention = false;
  private readonly resetCallbacks = new Map<ScsiDevice, () => void>();

  constructor(
    private readonly medium: Medium,
    { blockBytes, readOnly }: { blockBytes: number; readOnly: boolean },
    private readonly clock: Clock,
  ) {
    super();
    this.blockBytes = blockBytes;
    this.readOnly = readOnly;
  }

  start(packet: Packet): Tran {
    const { device } = packet;
    const command = decodeCommand(packet);
    if (device.target !== 0 || device.lun !== 0) {
      this.clock.after(device.dip.properties.get('scsi-selection-timeout') ?? 0, () => packet.drop('no-target'));
    } else if (command.operation === 'request-sense') {
      packet.reply(device.takeSense());
    } else if (this.quiesced || !this.finishAtOnce(packet, command)) {
      this.waiting.push({ packet, command });
      this.pump();
    }
    return Tran.ACCEPT;
  }

  readNow(packet: Packet): boolean {
    // A unit attention is for a command that can report it.
    if (this.quiesced || this.unitAttention) return false;
    const command = decodeCommand(packet);
    return this.refusal(packet, command) === undefined && this.tryRead(packet, command);
  }

  abort(_device: ScsiDevice, packet?: Packet): boolean {
    const isRunning = packet ? this.running.has(packet) : this.running.size > 0;
    this.dropWaiting('aborted', packet);
    if (isRunning) this.medium.cancel?.();
    return !isRunning;
  }

  /** A call that the medium does not stop keeps its packet, and ends with its true result. */
  async reset(_device: ScsiDevice, level: Reset): Promise<boolean> {
    this.unitAttention = true;
    if (level === Reset.ALL) this.busReset();
    else this.dropWaiting('reset');
    this.medium.cancel?.();
    await this.medium.reset?.();
    return true;
  }

  busReset(): boolean {
    for (const callback of this.resetCallbacks.values()) callback();
    this.dropWaiting('reset');
    return true;
  }

  resetNotify(device: ScsiDevice, callback?: () => void): boolean {
    if (callback) this.resetCallbacks.set(device, callback);
    else this.resetCallbacks.delete(device);
    return true;
  }

  async quiesce(): Promise<void> {
    this.quiesced = true;
    if (this.running.size > 0) await new Promise<void>((resolve) => this.onIdle.push(resolve));
  }

  unquiesce(): void {
    this.quiesced = false;
    for (const { packet } of this.waiting.splice(0)) this.start(packet);
  }

  private get disk(): DiskDescription {
    const { medium, blockBytes } = this;
    return {
      product: 'IMAGE',
      sizeBytes: medium.sizeBytes,
      blockBytes,
      readOnly: this.readOnly,
      grows: medium.grow !== undefined,
      maxZeroBytes: medium.zero && medium.limits.maxZeroBytes,
    };
  }

  /** Ends the packet if that needs no waiting. */
  private finishAtOnce(packet: Packet, command: Command): boolean {
    const refusal = this.refusal(packet, command);
    if (refusal !== undefined) {
      packet.fail(senseData(refusal));
    } else if (!reachesMedium(command)) {
      const reply = describeDisk(command, this.disk);
      if (reply) packet.reply(reply);
      else packet.fail(senseData(command.operation === 'unknown' ? Sense.INVALID_OPCODE : Sense.INVALID_FIELD));
    } else if (command.operation === 'read' && this.tryRead(packet, command)) {
      packet.complete();
    } else {
      return false;
    }
    return true;
  }

  private refusal({ data }: Packet, command: Command): number | undefined {
    const { operation, lba, blocks } = command;
    const { medium, blockBytes } = this;
    if (this.unitAttention && operation !== 'inquiry' && operation !== 'vital-product-data') {
      this.unitAttention = false;
      return Sense.RESET_OCCURRED;
    }
    if (lba + Math.max(1, blocks) > blocksOf({ sizeBytes: medium.sizeBytes, blockBytes }))
      return Sense.LBA_OUT_OF_RANGE;
    if (this.readOnly && (changesBlocks(command) || operation === 'grow')) return Sense.WRITE_PROTECTED;
    switch (operation) {
      case 'read':
      case 'write':
        return lengthOf(data) === blocks * blockBytes ? undefined : Sense.INVALID_FIELD;
      case 'write-same':
      case 'unmap':
        if (!medium.zero) return Sense.INVALID_OPCODE;
        return operation === 'write-same' && data.some((part) => part.some(Boolean)) ? Sense.INVALID_FIELD : undefined;
      case 'grow':
        return medium.grow ? undefined : Sense.INVALID_OPCODE;
      default:
        return undefined;
    }
  }

  /** How much of a command's range exists: the last block may be partial. */
  private bytesWithin({ lba, blocks }: Command): number {
    return Math.min(blocks * this.blockBytes, this.medium.sizeBytes - lba * this.blockBytes);
  }

  private tryRead({ data }: Packet, command: Command): boolean {
    const isWhole = command.blocks > 0 && this.bytesWithin(command) === command.blocks * this.blockBytes;
    return isWhole && (this.medium.tryRead?.(command.lba * this.blockBytes, data) ?? false);
  }

  private pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    while (this.waiting.length > 0 && this.running.size < this.medium.limits.maxConcurrent && !this.quiesced) {
      void this.run(this.waiting.shift()!);
    }
    this.pumping = false;
  }

  private async run({ packet, command }: Task): Promise<void> {
    this.running.add(packet);
    let reply: Buffer | void = undefined;
    let failure: { error: unknown } | undefined;
    try {
      reply = await this.execute(command, packet.data);
    } catch (error) {
      failure = { error };
    }
    this.running.delete(packet);
    if (failure) {
      const isRead = command.operation === 'read' || command.operation === 'get-lba-status';
      if (codeOf(failure.error) === 'ECANCELED') packet.drop('aborted');
      else packet.fail(errorSense(failure.error, isRead ? 'read' : 'write'));
    } else if (reply && command.operation === 'get-lba-status') {
      packet.reply(reply);
    } else {
      packet.complete();
    }
    if (this.running.size === 0) for (const resolve of this.onIdle.splice(0)) resolve();
    this.pump();
  }

  private execute(command: Command, data: Segments): Promise<Buffer | void> | undefined {
    const { medium } = this;
    const { operation, lba, blocks, fua = false, sizeBytes = 0 } = command;
    if (operation === 'synchronize-cache') return medium.sync();
    if (operation === 'get-lba-status') return this.lbaStatus(lba);
    if (operation === 'grow') return sizeBytes > medium.sizeBytes ? medium.grow?.(sizeBytes) : medium.sync();

    const offsetBytes = lba * this.blockBytes;
    const lengthBytes = this.bytesWithin(command);
    if (lengthBytes < blocks * this.blockBytes) data = (operation === 'read' ? clipRead : clipWrite)(data, lengthBytes);
    if (lengthBytes === 0) return undefined;
    if (operation === 'read') return medium.read(offsetBytes, data);
    return operation === 'write' ? medium.write(offsetBytes, data, fua) : medium.zero?.(offsetBytes, lengthBytes);
  }

  /** A block that is partly data is data. */
  private async lbaStatus(lba: number): Promise<Buffer> {
    const restBytes = this.medium.sizeBytes - lba * this.blockBytes;
    const run = (await this.medium.extent?.(lba * this.blockBytes)) ?? { mapped: true, lengthBytes: restBytes };
    const round = run.mapped || run.lengthBytes >= restBytes ? Math.ceil : Math.floor;
    const blocks = round(Math.min(run.lengthBytes, restBytes) / this.blockBytes);
    return blocks > 0 ? lbaStatusData(lba, blocks, run.mapped) : lbaStatusData(lba, 1, true);
  }

  private dropWaiting(reason: 'aborted' | 'reset', only?: Packet): void {
    const dropped = this.waiting.filter(({ packet }) => !only || packet === only);
    this.waiting = only ? this.waiting.filter(({ packet }) => packet !== only) : [];
    for (const { packet } of dropped) packet.drop(reason);
  }
}
