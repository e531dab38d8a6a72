import { mountInBackground, mountInForeground } from '../daemon/launch.js';
import { discardPreparedSupervisor } from '../daemon/spawn.js';
import { mountConfig, type MountInvocation } from './mount-config.js';
import { withProgress } from './progress.js';

export function run(invocation: MountInvocation): Promise<void> {
  if (invocation.options.foreground) discardPreparedSupervisor();
  const mount = invocation.options.foreground ? mountInForeground : mountInBackground;
  return withProgress('Recovering', (listener) => mount(mountConfig(invocation), listener));
}
