// Node ids are computed, never allocated, so they mean the same to a restarted server. Each disk has a span of ids,
// chosen by its serial number; the span of serial 0 is the node's own. A partition has a serial number too, and
// uses only the first id of its span.
import type { NodeId } from './filesystem.js';

const SPAN = 128;

// Places within the node's span. ROOT_NODE is 1.
export const CONTROL_NODE: NodeId = 2;
export const DEVICES_NODE: NodeId = 3;

// Places within a disk's span.
export const DISK_FILE = 0;
export const DISK_DIRECTORY = 1;
export const CAPS_DIRECTORY = 2;
export const FIRST_CAPABILITY = 64;

/** In either kind of span. */
export const FIRST_CONTROL_FILE = 8;

export function diskNode(serial: number, place = DISK_FILE): NodeId {
  return serial * SPAN + place;
}

export function serialOf(node: NodeId): number {
  return Math.floor(node / SPAN);
}

export function placeOf(node: NodeId): number {
  return node % SPAN;
}
