// Failures that come from the surroundings. They can strike anywhere, in any of the processes, so they are told by their words.
import { messageOf } from '../os/errors.js';

const OUT_OF_DESCRIPTORS = /\bEMFILE\b|too many open files/i;
const BROKEN_INSTALL = /^Cannot find (?:the native Koffi module|package '|module ')/;

const MORE_DESCRIPTORS = 'raise the limit, as with "ulimit -n 8192", or LimitNOFILE= under systemd';

export function describeFailure(error: unknown): string {
  const message = messageOf(error);
  // Users' text is in quotes, and may say anything.
  if (OUT_OF_DESCRIPTORS.test(message.replace(/"(?:[^"\\]|\\.)*"/g, ''))) {
    return `there are too few file descriptors (${message}); ${MORE_DESCRIPTORS}`;
  }
  if (!BROKEN_INSTALL.test(message)) return message;
  const cure = 'install sdbc again, with --ignore-scripts=false --include=optional';
  return `the installation is incomplete (${message.split(/[;\n]| imported from/)[0]}); ${cure}`;
}
