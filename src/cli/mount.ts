import { mountInBackground, mountInForeground } from '../daemon/launch.js';
import { mountConfig, type MountInvocation } from './mount-config.js';
import { printLine } from './output.js';

export function run(invocation: MountInvocation): Promise<void> {
  const mount = invocation.options.foreground ? mountInForeground : mountInBackground;
  return mount(mountConfig(invocation), { onNotice: printLine });
}
