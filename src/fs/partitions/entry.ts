// What the readers of the kinds of partition table share.

/** Linux gives no partition a higher number. */
export const MAX_NUMBER = 255;

export interface Entry {
  readonly number: number;
  readonly startBytes: number;
  readonly lengthBytes: number;
  /** Two hexadecimal digits in an MBR, a GUID in a GPT. */
  readonly type: string;
  /** Has no character that a terminal or a reader of lines would act on. */
  readonly label: string;
}

export interface Table {
  readonly entries: Entry[];
  readonly problems: string[];
}

export interface TableSource {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  /** Gives nothing unless the whole range is on the disk. */
  read(offset: number, lengthBytes: number): Promise<Buffer | undefined>;
}
