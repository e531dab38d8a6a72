// Finds this user's mounts, and asks each how it is. Helper processes do the asking, so no mount can hang this one.
import { spawn } from 'node:child_process';
import { findMount, isDeadMount, listMounts, type MountEntry } from '../os/mount.js';
import { controlPath, type MountStatus } from './client.js';

const PATIENCE_MS = 2000;
/** The blank says that it has started: on a busy machine that may take longer than an answer is waited for. */
const READER = `process.stdout.write(' ', () => process.stdout.write(require('fs').readFileSync(process.argv[1])))`;

export interface SurveyedMount {
  readonly mountpoint: string;
  /** As in the mount table. */
  readonly source: string;
  /** `unreachable` is under another mount, or behind a directory that this user may not enter. */
  readonly state: 'serving' | 'hung' | 'dead' | 'unreachable';
  readonly status: MountStatus | null;
}

export function surveyMounts(): Promise<SurveyedMount[]> {
  // A bind mount of a part has no control files.
  const isWhole = ({ root = '/' }: MountEntry): boolean => root === '/';
  const own = listMounts().filter((entry) => entry.isSdbc && entry.ownerUid === process.geteuid?.() && isWhole(entry));
  return Promise.all(own.map(examine));
}

async function examine({ mountpoint, source, device }: MountEntry): Promise<SurveyedMount> {
  const silent = (state: SurveyedMount['state']): SurveyedMount => ({ mountpoint, source, state, status: null });
  if (findMount(mountpoint)?.device !== device) return silent('unreachable');
  const answer = await readInHelper(controlPath(mountpoint, 'status'));
  if (answer === 'late') return silent('hung');
  if (answer === 'failed') return silent((await isDeadMount(mountpoint)) ? 'dead' : 'unreachable');
  return { mountpoint, source, state: 'serving', status: JSON.parse(answer.toString()) as MountStatus };
}

function readInHelper(path: string): Promise<Buffer | 'late' | 'failed'> {
  return new Promise((resolve, reject) => {
    const helper = spawn(process.execPath, ['-e', READER, '--', path], {
      stdio: ['ignore', 'pipe', 'ignore'],
      cwd: '/',
    }).on('error', reject);
    if (helper.pid === undefined) return;
    const chunks: Buffer[] = [];
    let timer: NodeJS.Timeout | undefined;
    const giveUp = (): void => {
      // Not even SIGKILL ends it while the server holds its request.
      helper.kill('SIGKILL');
      helper.stdout.destroy();
      helper.unref();
      resolve('late');
    };
    helper.stdout.on('data', (chunk: Buffer) => {
      chunks.push(chunk);
      clearTimeout(timer);
      timer = setTimeout(giveUp, PATIENCE_MS);
    });
    helper.on('close', (status) => {
      clearTimeout(timer);
      resolve(status === 0 ? Buffer.concat(chunks) : 'failed');
    });
  });
}
