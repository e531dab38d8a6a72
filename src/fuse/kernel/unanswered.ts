// Finds the requests that a dead server had read and not answered, where the kernel cannot send them again.
//
// Each of them is whole in the intake's last batch, or in a slot. So are some that were answered, and to carry out such
// a write again could undo a later one. No mark of ours can tell, since a kill may come between a reply and its mark.
// So the kernel is asked, and the serving path needs no marks.
import { writeSync } from 'node:fs';
import { codeOf, errnoNumber } from '../../os/errors.js';
import { HEADER_BYTES } from './encode.js';
import type { Intake } from './intake.js';
import type { KeptRequest, KeptRequests } from './kept-requests.js';
import type { RequestId } from './request.js';

/** Set in the id of a request's INTERRUPT. */
const INTERRUPT_BIT = 1;

const numberOf = ({ idHigh, idLow }: RequestId): number => idHigh * 2 ** 32 + idLow;

/** In the order of their arrival, and each in a slot, so that a kill at any moment loses none. */
export function findUnanswered(
  intake: Intake,
  kept: KeptRequests,
  isAwaited: (id: RequestId) => boolean,
): KeptRequest[] {
  const found = new Map<number, KeptRequest>();
  const isWanted = (id: RequestId): boolean => !(id.idLow & INTERRUPT_BIT) && !found.has(numberOf(id)) && isAwaited(id);
  // Slots first: a server that was killed as it copied one back has left only a part of it in the intake.
  for (const request of kept.inherited.splice(0)) {
    if (isWanted(request)) found.set(numberOf(request), request);
    else kept.release(request);
  }
  for (const request of intake.earlierBatch()) {
    if (isWanted(request)) found.set(numberOf(request), kept.keep(request.startAddress, request.wholeBytes));
  }
  return [...found.values()].sort((a, b) => numberOf(a) - numberOf(b));
}

/**
 * Whether the kernel waits for a reply to this request. We answer its INTERRUPT with EAGAIN, which asks to be sent that
 * again: so one that the dead server took is not lost either.
 */
export function isAwaitedOn(fd: number, { idLow, idHigh }: RequestId): boolean {
  try {
    writeSync(fd, Uint32Array.of(HEADER_BYTES, -errnoNumber('EAGAIN'), idLow | INTERRUPT_BIT, idHigh));
    return true;
  } catch (error) {
    // It is awaited, and has not been interrupted.
    if (codeOf(error) === 'EINVAL') return true;
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENODEV') return false;
    throw error;
  }
}
