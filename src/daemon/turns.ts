import { setImmediate as nextTurn } from 'node:timers/promises';

const STARTS_PER_TURN = 8;

/**
 * Starts a few at each turn of the event loop. All at once, their garbage would outlive the young generation, and no
 * request would be served meanwhile. None waits for another to end, so one that hangs holds up nothing.
 */
export function startInTurns<Item, Result>(
  items: readonly Item[],
  start: (item: Item) => Promise<Result>,
): { results: Promise<Result>[]; allStarted: Promise<void> } {
  let turn = Promise.resolve();
  const results = items.map((item, index) => {
    if (index < STARTS_PER_TURN) return start(item);
    if (index % STARTS_PER_TURN === 0) turn = turn.then(() => nextTurn());
    return turn.then(() => start(item));
  });
  return { results, allStarted: turn };
}
