import type { VolumeSnapshot } from '../fs/volumes.js';
import type { ModuleName } from '../sd/interface.js';

/** What was set at run time, and must outlive a server. */
export interface Settings {
  readonly module: ModuleName;
  readonly hints: number;
  readonly lastSerial: number;
  readonly volumes: VolumeSnapshot[];
  /** The files in which a restarted server saved data whose disk it could not attach. */
  readonly savedFiles: string[];
}
