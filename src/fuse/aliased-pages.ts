// A partition and its disk are aliases: two files over the same bytes, each with pages of its own in the kernel. This
// extends the invariant of page-cache.ts to them. A change through one drops the other's pages twice: before, so that
// a page that a mapping has dirtied is not written back over the change, and after, if they have been fetched again.
// A store through a mapping is a change only once it is written back; `settled` makes msync(2) wait for its drop.
//
// Two calls can each hold up the drop for which the other waits. Then one gives way, and leaves its drop running:
//   - of two buffered writes, each with its last page locked, the one that ends first on the disk. Drops go in order,
//     so its own has passed all that it changed by the time it meets the other's page, and that page is not valid;
//   - a truncation, which holds up write-backs, gives way to any call.
import type { Alias, NodeId } from '../fs/filesystem.js';
import type { FilePages } from './file-pages.js';

/** What the kernel keeps from a drop of the caller's own file until the call is answered. */
export type Hold = 'nothing' | 'last page' | 'write-backs';

export class AliasedPages {
  /** The calls that hold something while they wait for a drop, by their file. A file has one at a time. */
  private readonly holders = new Map<NodeId, { hold: Hold; end: number }>();

  constructor(
    private readonly aliases: ReadonlyMap<NodeId, readonly Alias[]>,
    private readonly pagesOf: (node: NodeId) => FilePages | undefined,
  ) {}

  has(node: NodeId): boolean {
    return this.aliases.has(node);
  }

  mayHold(node: NodeId, start: number, end: number): boolean {
    const aliases = this.aliases.get(node);
    if (!aliases) return false;
    for (const alias of aliases) {
      const from = startIn(alias, start);
      const to = endIn(alias, end);
      if (from < to && this.pagesOf(alias.node)?.mayHold(from, to)) return true;
    }
    return false;
  }

  /** Resolves when no alias of `node` has a page left of this range of it. */
  async drop(node: NodeId, start: number, end: number, hold: Hold): Promise<void> {
    const drops = (this.aliases.get(node) ?? []).map(async (alias) => {
      const pages = this.pagesOf(alias.node);
      // A request that is sent again shows no sign of the gap that it zeroed the first time.
      const [from, to] = [pages?.unsure ? 0 : startIn(alias, start), endIn(alias, end)];
      if (!pages || from >= to) return;
      if (hold === 'nothing') return pages.drop(from, to, 'alias');
      return pages.dropUnless(from, to, () => this.givesWay(hold, end - alias.startBytes, alias.node));
    });
    if (hold !== 'nothing') this.holders.set(node, { hold, end });
    const outcomes = await Promise.allSettled(drops);
    if (hold !== 'nothing') this.holders.delete(node);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** For write-backs, which never wait. If it fails, the alias is `unsure`, and `settled` tries again. */
  dropInBackground(node: NodeId, start: number, end: number): void {
    if (this.mayHold(node, start, end)) this.drop(node, start, end, 'nothing').catch(() => {});
  }

  /** Resolves when the aliases have no page that is older than a write-back of `node`. */
  async settled(node: NodeId): Promise<void> {
    await Promise.all((this.aliases.get(node) ?? []).map(async (alias) => this.pagesOf(alias.node)?.settled()));
  }

  /** `end` is where the caller's change ends in the other file. */
  private givesWay(hold: Hold, end: number, other: NodeId): boolean {
    const holder = this.holders.get(other);
    if (!holder) return false;
    return hold === 'write-backs' || (holder.hold === 'last page' && end <= holder.end);
  }
}

function startIn({ startBytes }: Alias, start: number): number {
  return Math.max(start - startBytes, 0);
}

function endIn({ startBytes, lengthBytes }: Alias, end: number): number {
  return Math.min(end - startBytes, lengthBytes);
}
