// The serving process. Anything unforeseen kills it, which is safe: the supervisor starts another on the same store.
import { messageOf, SdbcError } from '../os/errors.js';
import { keepHeapSmallFor } from '../os/heap.js';
import { becomeIoFlusher, exitAtOnce } from '../os/process.js';
import { removeFromUtab } from '../os/utab.js';
import { takeHandedOver } from './early-server.js';
import { LazyLog, STDERR } from './log.js';
import { failureOf, PROTOCOL_VERSION, sendToParent, RESULT_FD, type Failure } from './messages.js';
import { Server } from './server.js';
import { ChannelLink } from './supervisor-link.js';
import { writeResult } from './unmount-result.js';

async function main(): Promise<void> {
  // A supervisor of an earlier version has not done this.
  becomeIoFlusher();
  const link = new ChannelLink();
  const start = await link.start;
  const log = new LazyLog({ fd: STDERR, path: start.logFile }, start.config.logLevel, 'server');
  process.on('uncaughtException', (error) => {
    // First, since the log may fail for the same reason.
    void sendToParent({ type: 'crashed', cause: messageOf(error).split('\n')[0] });
    log.flush();
    log.logger.fatal({ err: error }, 'the server has crashed');
    exitAtOnce(70);
  });
  // Only a timer holds the event loop open while a hung disk is waited for and the supervisor has gone.
  setInterval(() => {}, 2 ** 30);

  let failure: Failure | undefined;
  try {
    if (start.version !== PROTOCOL_VERSION) {
      throw new SdbcError('EPROTO', 'sdbc was replaced by a version that cannot carry on with this mount');
    }
    takeHandedOver(start.handedOver ?? []);
    keepHeapSmallFor((start.settings?.volumes ?? start.config.images).length);
    // TLS is slow to load, and a restart's pause is short only without it.
    const makePair = start.config.pair && (await import('./pairing.js')).pairMaker(start.config, start.config.pair);
    await new Server(start, link, log, makePair).run();
  } catch (error) {
    if (!(error instanceof SdbcError)) throw error;
    failure = failureOf(error);
  }
  log.flush();
  removeFromUtab(start.config.mountpoint);
  if (!process.connected) {
    if (failure) log.logger.error(failure.message);
    writeResult(RESULT_FD, start.config, failure);
  }
  await sendToParent({ type: 'ended', failure });
  exitAtOnce(failure ? 1 : 0);
}

void main();
