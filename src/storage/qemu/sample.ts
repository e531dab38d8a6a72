// The little of an image by which its format is told.
const HEAD_BYTES = 4096;
const TAIL_BYTES = 512;

export interface Sample {
  /** The user's name for it first, then any other that it goes by, such as a link's target. */
  readonly names: readonly string[];
  /** Its first and last bytes, one to a character. The head of a short image is filled up with zeros. */
  readonly head: string;
  readonly tail: string;
}

export async function takeSample(
  names: readonly string[],
  sizeBytes: number,
  read: (offsetBytes: number, into: Buffer) => Promise<unknown>,
): Promise<Sample> {
  const head = Buffer.alloc(HEAD_BYTES);
  const tail = Buffer.alloc(Math.min(TAIL_BYTES, sizeBytes));
  if (sizeBytes > 0) await Promise.all([read(0, head.subarray(0, sizeBytes)), read(sizeBytes - tail.length, tail)]);
  return { names, head: head.toString('latin1'), tail: tail.toString('latin1') };
}
