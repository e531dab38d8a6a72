// The notifier's helper process. It writes notifications to the device, and ends when its parent lets go or dies.
import { write } from 'node:fs';
import { promisify } from 'node:util';
import type { NodeId } from '../../fs/filesystem.js';
import { codeOf, type ErrnoCode } from '../../os/errors.js';

export interface Order {
  readonly id: number;
  readonly node: NodeId;
  readonly base64: string;
}

export interface Outcome {
  readonly id: number;
  readonly code?: ErrnoCode;
}

const DEVICE_FD = 3;

/** One at a time for each node, so that a hung disk holds only one thread. */
const lastByNode = new Map<NodeId, Promise<void>>();

async function carryOut({ id, base64 }: Order, previous?: Promise<void>): Promise<void> {
  await previous;
  const code = await promisify(write)(DEVICE_FD, Buffer.from(base64, 'base64')).then(() => undefined, codeOf);
  if (process.connected) process.send!({ id, code } satisfies Outcome);
}

process.on('message', (order: Order) => lastByNode.set(order.node, carryOut(order, lastByNode.get(order.node))));
