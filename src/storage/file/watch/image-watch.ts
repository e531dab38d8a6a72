/** What depends on the answer, which decides how recent it has to be. */
export type Stake =
  /** Data that has been read. */
  | 'data'
  /** Zeros that have been read, which is also what a cut leaves behind. */
  | 'zeros'
  | 'change'
  /** A promise of durability, or a change that would hide a cut. */
  | 'proof';

/** Whether any, or most, of the blocks whose content is known hold something else now. */
export type SampleCheck = (howMany: 'any' | 'most') => Promise<boolean>;

/** Looks out for what others do to one open image. */
export interface ImageWatch {
  /** For a read that may neither wait nor cost much. False says nothing. */
  seemsWellAtOnce(): boolean;
  /** False may be a false alarm. */
  seemsWell(stake: Stake): boolean | Promise<boolean>;
  /** With no change under way: what has become of the image, in words, or nothing. */
  examine(differs: SampleCheck): Promise<string | undefined>;
  /** Whether the next look has to be exact, if this change is to follow. */
  couldHideCut(endBytes: number): boolean;
  readonly changes: OwnChanges;
}

/** What tells our own changes from a stranger's. */
export class OwnChanges {
  begun = 0;
  ended = 0;
  /** Where the last write ended. */
  lastEndBytes = 0;

  /** Whether any change was under way at some time since `ended` had this value. */
  anySince(ended: number): boolean {
    return this.begun > ended;
  }
}
