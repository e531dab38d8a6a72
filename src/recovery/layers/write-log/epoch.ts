// Puts one epoch on the image. Its records may land in any order, so where they overlap only the last is sent.
import type { BlockDevice } from '../../../scsi/block-device.js';
import { forEachConcurrently } from '../../../sd/transfers.js';
import type { LogRecord } from './format.js';
import { Latest, type Piece } from './latest.js';

const MAX_TRANSFER_FBAS = 2048;
const CONCURRENT_WRITES = 64;

export interface EpochSteps {
  dataOf(piece: Piece): Promise<Uint8Array>;
  /** Runs each change of the image. It may refuse to. */
  around(change: () => Promise<void>): Promise<void>;
}

/** Resolves when the records are durable on `device`. */
export async function writeEpoch(records: readonly LogRecord[], device: BlockDevice, steps: EpochSteps): Promise<void> {
  const runs = runsOf(new Latest(records).pieces);
  const isForced = runs.length === 1 && !isZeros(runs[0][0]);
  await forEachConcurrently(runs, CONCURRENT_WRITES, async (run) => {
    const { fba } = run[0];
    if (isZeros(run[0])) return steps.around(() => device.zero(fba, run[run.length - 1].endFba - fba));
    const data = await Promise.all(run.map((piece) => steps.dataOf(piece)));
    await steps.around(() => device.write(fba, data, isForced));
  });
  if (!isForced) await steps.around(() => device.sync());
}

function isZeros({ record }: Piece): boolean {
  return record.sums === undefined;
}

/** Neighbours of one kind. */
function runsOf(pieces: readonly Piece[]): Piece[][] {
  const runs: Piece[][] = [];
  for (const piece of pieces) {
    const run = runs.at(-1);
    const continues = run?.at(-1)?.endFba === piece.fba && isZeros(run[0]) === isZeros(piece);
    if (continues && (isZeros(piece) || piece.endFba - run[0].fba <= MAX_TRANSFER_FBAS)) run.push(piece);
    else runs.push([piece]);
  }
  return runs;
}
