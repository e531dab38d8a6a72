// Data on its way into the directory, from the start of its transfer. What has raced with a write must never land.

export interface Claim {
  readonly first: number;
  readonly end: number;
  /** Whether the image may be changing in this range now. */
  isWriting: boolean;
  isVoid: boolean;
}

export class Claims {
  private readonly all = new Set<Claim>();

  forRead(first: number, end: number): Claim {
    return this.add({ first, end, isWriting: false, isVoid: false });
  }

  forWrite(first: number, end: number): Claim {
    return this.add({ first, end, isWriting: true, isVoid: false });
  }

  drop(claim: Claim): void {
    this.all.delete(claim);
  }

  private add(claim: Claim): Claim {
    for (const other of this.all) {
      if (other.end <= claim.first || claim.end <= other.first) continue;
      claim.isVoid ||= other.isWriting;
      other.isVoid ||= claim.isWriting;
    }
    this.all.add(claim);
    return claim;
  }
}
