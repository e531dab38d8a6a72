// At an attach: judges the logs that earlier mounts left, by the safe store's rules, and drains them. A restarted server
// goes on with its predecessor's instead.
import { UnreadableStore } from '../../../cache/store/format.js';
import { messageOf, quote, SdbcError, toSdbcError } from '../../../os/errors.js';
import type { LocalFile } from '../../../os/local-files.js';
import { FBA_BYTES } from '../../../scsi/block-device.js';
import { hasTwinAt } from '../../../storage/file/describe.js';
import { contentFacts } from '../../../storage/qemu/content-facts.js';
import { changeSinceRestart } from '../../image-change.js';
import { storedFingerprint } from '../lasting-fingerprint.js';
import type { Layer, LayerContext } from '../layer.js';
import { Latest } from './latest.js';
import { LoggedDevice } from './logged-device.js';
import { LogPlaces, type LogName } from './places.js';
import { scanLog, type LogContent } from './scan.js';
import { bytesIn, WriteLog, type OpenLog } from './write-log.js';

export async function openWriteLog(context: LayerContext): Promise<Layer | undefined> {
  const { disk, options, files } = context;
  const places = new LogPlaces(files, options.places.stateDir, options.cacheDir);
  const isWanted = await wantsLog(context);
  const left = await judgeLogs(context, places);
  if (!isWanted && left.length === 0) return undefined;
  const device = isWanted ? new LoggedDevice(context, places) : undefined;
  return {
    device: device ?? context.beneath,
    async start() {
      const continues = device && left.at(-1)?.name.path === disk.life.resumption?.writeLog;
      while (left.length > (continues ? 1 : 0)) {
        await recover(context, left[0]);
        await left.shift()?.close();
      }
      await left[0]?.start();
      device?.begin(left.pop());
      disk.writeLog = device;
    },
    async stop() {
      for (const log of left) log.stop();
      await device?.stop();
    },
    async close() {
      disk.writeLog = undefined;
      for (const log of left) await log.close();
      await device?.closeLog();
    },
  };
}

async function wantsLog({ disk, options, image }: LayerContext): Promise<boolean> {
  if (!options.cacheDir?.writeLog || disk.storage.readOnly || image.readOnly || disk.info.isThrowaway) return false;
  if (!(await contentFacts(disk.info))?.isEncrypted) return true;
  options.reporter.warn(`${disk.label} goes without a write log: the image is encrypted, and the log is not`);
  return false;
}

/** Those that are to be written, oldest first. */
async function judgeLogs(context: LayerContext, places: LogPlaces): Promise<WriteLog[]> {
  const { info } = context.disk;
  const kept: OpenLog[] = [];
  try {
    for (const name of await places.find(info)) {
      // A snapshot's copy has its original's identity.
      if (name.location !== info.location && (await hasTwinAt(name.location, info))) continue;
      const log = await judgeLog(context, name);
      if (log) kept.push(log);
      else await places.retire(name);
    }
  } catch (error) {
    for (const { file } of kept) await file.close();
    throw error;
  }
  kept.sort((a, b) => a.content.checkpoint.createdMs - b.content.checkpoint.createdMs);
  return kept.map((log) => new WriteLog(context, places, log));
}

/** Undefined if it holds nothing, or is to be dropped. */
async function judgeLog(context: LayerContext, name: LogName): Promise<OpenLog | undefined> {
  const { disk, judge, files } = context;
  const isOwn = name.path === disk.life.resumption?.writeLog;
  let file: LocalFile | undefined;
  let content: LogContent;
  try {
    file = await files.open(name.path);
    if (!file) throw new UnreadableStore('is missing: bring back its directory');
    if (!file.tryLock()) throw new SdbcError('EBUSY', `${disk.label} is in use by another sdbc; unmount that first`);
    content = await scanLog(file, !isOwn);
  } catch (error) {
    await file?.close();
    if (error instanceof SdbcError && error.code === 'EBUSY') throw error;
    const reason = error instanceof UnreadableStore ? error.message : `cannot be read (${messageOf(error)})`;
    judge.refuseUnreadable({ unreadable: [{ path: name.path, reason }] });
    return undefined;
  }
  let log: OpenLog | undefined;
  try {
    return (log = await ruleOn(context, { name, file, content }, isOwn));
  } finally {
    if (!log) await file.close();
  }
}

async function ruleOn(
  { disk, judge, image }: LayerContext,
  log: OpenLog,
  isOwn: boolean,
): Promise<OpenLog | undefined> {
  const { checkpoint, records, isDamaged } = log.content;
  if (records.length === 0 && !isDamaged) return undefined;
  const latest = new Latest(records);
  const entry = storedFingerprint(checkpoint.fingerprint, (fba, lengthFbas) => latest.overlaps(fba, lengthFbas));
  const leastSizeBytes = ((latest.pieces.at(-1)?.endFba ?? 0) - 1) * FBA_BYTES + 1;
  if (isOwn && !isDamaged) {
    const change = await changeSinceRestart(entry, leastSizeBytes, disk, image);
    if (change) throw new SdbcError('ESTALE', `${disk.label} ${change} since the server was restarted`);
    return { ...log, entry };
  }
  const damage = isDamaged ? 'writes that were synced are missing from it' : undefined;
  const ruling = await judge.ruleOnData({
    path: log.name.path,
    entry,
    bytes: bytesIn(records),
    leastSizeBytes,
    damage,
  });
  if (ruling.action === 'drop') return undefined;
  return { ...log, entry: ruling.hasImageChanged ? undefined : entry };
}

async function recover({ disk, options: { reporter } }: LayerContext, log: WriteLog): Promise<void> {
  const totalBytes = log.pendingBytes;
  let doneBytes = 0;
  log.onProgress = (bytes) => reporter.progress?.((doneBytes += bytes), totalBytes);
  try {
    await log.start();
    await log.drain();
    await log.retire();
  } catch (cause) {
    const { code, message } = toSdbcError(cause);
    throw new SdbcError(code, `${message}; ${quote(log.name.path)} is kept, so mend the disk and try again`);
  }
  log.stop();
  reporter.notice(
    `recovered ${totalBytes} bytes from the write log of an earlier mount, and wrote them to ${disk.label}`,
  );
}
