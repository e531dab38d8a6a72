import { IMAGE_FORMATS, respellFormat } from '../storage/qemu/formats.js';
import { respellHint } from '../fs/control/input.js';
import { imageOptions } from '../fs/image-options.js';
import type { CommandSpec, OptionSpec } from './command.js';

type Options = Record<string, OptionSpec>;

const stateDirOption = {
  'state-dir': { value: 'DIR', summary: "Where logs and saved data go (default: the platform's state directory)" },
} as const satisfies Options;

const generationDirOption = {
  'generation-dir': {
    value: 'DIR',
    summary: 'A directory that both nodes of a pair see, for disks that are not files',
  },
} as const satisfies Options;

export const mountOptions = {
  options: { letter: 'o', value: 'LIST', summary: 'Options as in fstab, such as ro,allow_other,cache-size=1G' },
  'cache-size': {
    value: 'SIZE',
    summary: 'Memory for the cache, shared by all disks: 256K to 16G (default: 256M, or less where memory is short)',
  },
  'cache-dir': { value: 'DIR', summary: 'Keep what is read and written on a local disk too, for later mounts' },
  'cache-dir-size': {
    value: 'SIZE',
    summary: 'The most that the cache directory holds (default: 10G, or half of the free space if that is less)',
  },
  'write-log': { summary: 'Let fsync return once the data is durable in a log in the cache directory' },
  hint: {
    value: 'HINT',
    choices: ['wrthru', 'nocache', 'none'],
    respell: respellHint,
    repeatable: true,
    summary: 'A hint for every disk: wrthru writes through to the image, nocache reuses blocks first',
  },
  ...imageOptions,
  'read-only': { ...imageOptions['read-only'], letter: 'r' },
  partitions: { summary: 'Show the partitions of each disk as NAME.p1, NAME.p2 and so on' },
  uid: { value: 'USER', summary: "The owner of the disks' files, by name or number (default: each image's)" },
  gid: { value: 'GROUP', summary: "The group of the disks' files, by name or number (default: each image's)" },
  mode: { value: 'MODE', summary: "The permissions of the disks' files, in octal (default: each image's)" },
  'allow-other': { summary: "Let other users in, as far as each disk's mode allows" },
  foreground: { letter: 'f', summary: 'Stay until the mount ends, and log to stderr' },
  'sector-size': { value: 'SIZE', summary: "The adapter's sector size: a power of two from 512 to 64K" },
  'dma-max': { value: 'SIZE', summary: "The adapter's largest transfer: one sector to 1G" },
  transport: {
    value: 'NAME',
    choices: ['auto', 'kernel', 'fuse-native'],
    default: 'auto',
    summary: 'How to speak FUSE: auto is kernel on Linux and fuse-native on macOS',
  },
  module: {
    value: 'NAME',
    choices: ['cache', 'direct'],
    default: 'cache',
    summary: 'Go through the cache, or directly to the disks',
  },
  'no-safe-store': { summary: 'Keep unwritten data in private memory, where a crash loses it' },
  'no-poll': { summary: 'Sleep between requests: less CPU, more latency' },
  faults: { summary: 'Put the fault injector under each disk' },
  listen: { value: 'HOST:PORT', summary: 'Be one node of a mirrored pair, and listen here for the other' },
  peer: { value: 'HOST:PORT', summary: 'Where the other node of the pair listens' },
  'peer-key-file': { value: 'FILE', summary: "The pair's shared key: 16 bytes or more" },
  'fence-command': {
    value: 'COMMAND',
    summary: 'Stops a silent peer for certain, where no lock shows that it is dead',
  },
  ...generationDirOption,
  ...stateDirOption,
  'log-level': {
    value: 'LEVEL',
    choices: ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'],
    respell: (word) => (word === 'warning' ? 'warn' : word),
    default: 'info',
    summary: 'The least severe messages to log',
  },
  'log-file': { value: 'FILE', summary: 'Where to log (default: the state directory; stderr in the foreground)' },
} as const satisfies Options;

export const unmountOptions = {
  force: { summary: 'Unmount even with a failed disk, saving its unwritten data in the state directory' },
  ...stateDirOption,
} as const satisfies Options;

export const statusOptions = {
  json: { summary: 'Print JSON' },
} as const satisfies Options;

export const statsOptions = {
  count: { value: 'NUMBER', summary: 'Stop after this many tables' },
  json: { summary: 'Print a line of JSON in place of each table' },
} as const satisfies Options;

export const cacheOptions = {
  'cache-dir': { value: 'DIR', summary: 'The directory, in place of the operand' },
  json: { summary: 'Print JSON' },
} as const satisfies Options;

export const createOptions = {
  format: {
    value: 'FORMAT',
    choices: IMAGE_FORMATS,
    respell: respellFormat,
    summary: 'The format to make (default: the one that its extension names, or raw)',
  },
  'key-file': { value: 'FILE', summary: 'Holds the passphrase of a new luks or encrypted qcow2 image' },
} as const satisfies Options;

export const recoverOptions = {
  apply: { summary: 'Write the data out even if the image has changed since' },
  discard: { summary: 'Throw the data away, in place of writing it' },
  format: {
    value: 'FORMAT',
    choices: IMAGE_FORMATS,
    respell: respellFormat,
    summary: 'The format of every image (default: the one in which it was mounted)',
  },
  'key-file': { value: 'FILE', summary: 'Holds the passphrase of every encrypted image' },
  overlay: { value: 'FILE', summary: 'The overlay to recover, over the one IMAGE' },
  'header-file': { value: 'FILE', summary: "Holds HTTP headers for an overlay's image" },
  'allow-backing': { summary: "Let an overlay's HTTP or S3 image name a backing or data file" },
  offline: { summary: "Read an overlay's HTTP or S3 image from the cache directory alone" },
  'cache-dir': { value: 'DIR', summary: 'The cache directory whose write logs are to be drained' },
  ...generationDirOption,
  ...stateDirOption,
} as const satisfies Options;

/** Every command and option. Parsing and help are made from this table. */
const table = {
  mount: {
    summary: 'Show each IMAGE (PATH or NAME=PATH) as a file in MOUNTPOINT',
    operands: ['IMAGE...', 'MOUNTPOINT'],
    options: mountOptions,
    examples: [
      ['sdbc mount disk.img mnt', 'Serve disk.img as mnt/disk.img'],
      ['sdbc mount --cache-size 1G os=a.img data=b.img mnt', 'Serve mnt/os and mnt/data from one cache'],
      ['sdbc mount --read-only=os --format data=raw os=a.img data=b.img mnt', 'Choose for each disk'],
    ],
  },
  unmount: {
    summary: 'Write everything to the images, unmount, and wait for the server to go',
    aliases: ['umount'],
    operands: ['MOUNTPOINT'],
    options: unmountOptions,
    examples: [['sdbc unmount mnt', 'Succeed only when every byte is on its image']],
  },
  flush: {
    summary: 'Make what was written durable on the images: of each disk NAME, or of all',
    operands: ['MOUNTPOINT', '[NAME...]'],
    options: {},
    examples: [
      ['sdbc flush mnt', 'Succeed only when all that was written so far is on its image'],
      ['sdbc flush mnt os', 'The same for mnt/os alone'],
    ],
  },
  prefetch: {
    summary: 'Load each disk NAME, or all, into the cache directory',
    operands: ['MOUNTPOINT', '[NAME...]'],
    options: {},
    examples: [['sdbc prefetch mnt os', 'Fetch all of mnt/os now, so that later reads are local']],
  },
  cache: {
    summary: 'Show (list) or free (clear) what a cache directory holds',
    operands: ['ACTION', '[DIR]', '[IMAGE...]'],
    options: cacheOptions,
    examples: [
      ['sdbc cache list cache', 'Show the images and write logs in the directory "cache"'],
      ['sdbc cache clear cache disk.img', 'Free what it holds of disk.img'],
    ],
  },
  create: {
    summary: 'Make a sparse image; never overwrites',
    operands: ['IMAGE', 'SIZE'],
    options: createOptions,
    examples: [['sdbc create disk.img 10G', 'Make a 10 GiB image that takes no space yet']],
  },
  status: {
    summary: 'Describe a mount and its disks, or list your mounts',
    operands: ['[MOUNTPOINT]'],
    options: statusOptions,
    examples: [
      ['sdbc status', 'List your mounts, dead and hung ones too'],
      ['sdbc status mnt --json', 'Describe the mount for a script'],
    ],
  },
  stats: {
    summary: "Print each disk's rates and latencies every SECONDS, by default 1",
    operands: ['MOUNTPOINT', '[SECONDS]'],
    options: statsOptions,
    examples: [['sdbc stats mnt 5', 'Print a table every five seconds']],
  },
  recover: {
    summary: "Write a dead mount's data to its images, without mounting",
    operands: ['[IMAGE...]'],
    options: recoverOptions,
    examples: [
      ['sdbc recover disk.img', 'Finish the writes that a crash interrupted'],
      ['sdbc recover --cache-dir cache', 'Drain every write log there that no mount is using'],
    ],
  },
  doctor: {
    summary: 'Say what this machine lacks for mounting, and how to get it',
    operands: [],
    options: {},
    examples: [['sdbc doctor', 'Check this machine']],
  },
  completion: {
    summary: 'Print the completion script for bash, zsh or fish',
    operands: ['SHELL'],
    options: {},
    examples: [['sdbc completion bash', 'Print a script for bash to source']],
  },
  man: {
    summary: 'Print the manual page, in roff',
    operands: [],
    options: {},
    examples: [['sdbc man', 'Print the page, for "man -l -" to show']],
  },
} satisfies Record<string, CommandSpec>;

export type CommandName = keyof typeof table;
export const commands: Readonly<Record<CommandName, CommandSpec>> = table;
