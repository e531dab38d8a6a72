// Vitest would start the largest files first, and leave a small, slow one to run alone at the end.
import { BaseSequencer } from 'vitest/node';

const SLOW = /\/test\/(package|sim|formats)\/|\/(real-tools|limits|pinned|failover|stopping|shared-\w+)\.test\.js$/;

export class LongestFirst extends BaseSequencer {
  async sort(files) {
    const isSlow = ({ moduleId }) => SLOW.test(moduleId);
    return (await super.sort(files)).toSorted((a, b) => isSlow(b) - isSlow(a));
  }
}
