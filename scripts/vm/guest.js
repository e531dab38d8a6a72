// One machine. Its root filesystem and its disks last from boot to boot; commands reach it through guest/agent.py.
import { once } from 'node:events';
import { appendFileSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { start } from '../bench/processes.js';

const BOOT_SECONDS = 600;
const COMMAND_SECONDS = 600;
/** Guests see the host's cycle counter. Measuring it on a busy host, they could set their clocks many times too fast. */
const COUNTER_KHZ = Math.round(/^bogomips\s*: (.*)/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))[1] * 500);

export class Guest {
  /** Paths of raw files, or qemu's `-drive` options as objects. They become /dev/vdc and on, at the next boot. */
  disks = [];
  memoryMib = 1024;
  cpus = 1;
  systemd = false;
  /** On the private link, as `eth0`. */
  address;

  #qemu;
  #agent;
  #commands = new Map();
  #lastId = 0;

  /** Get one from `Lab.guest`. `files` starts the paths of its own. */
  constructor(name, files, { system, product, accelerator, ...settings }) {
    Object.assign(this, { name, files, system, product, accelerator }, settings);
  }

  /** All that the kernel and systemd have printed in this boot. */
  get console() {
    return readFileSync(`${this.files}.console`, 'utf8');
  }

  async boot() {
    rmSync(`${this.files}.agent`, { force: true });
    const server = createServer().listen(`${this.files}.agent`);
    await once(server, 'listening');
    this.#qemu = start('qemu-system-x86_64', this.#arguments());
    const died = this.#qemu.ended.then(() => Promise.reject(new Error(`${this.name} went off as it booted`)));
    const ready = new Promise((resolve) => server.once('connection', (socket) => this.#listen(socket, resolve)));
    await this.#within(BOOT_SECONDS, 'booting', Promise.race([ready, died])).finally(() => server.close());
    if (this.address) {
      await this.sh('modprobe virtio_net; ip address replace "$1/24" dev eth0; ip link set eth0 up', this.address);
    }
    return this;
  }

  /**
   * Runs a script with `sh -e`, in /root. Resolves to `{ status, output }` once the script has ended and nothing holds
   * its output open; the status is undefined if the guest went off first. `onLine` hears of each line as it is printed.
   */
  run(script, { args = [], input = '', onLine, seconds = COMMAND_SECONDS } = {}) {
    const id = ++this.#lastId;
    this.#note(`$ ${script} ${args.join(' ')}`);
    const ended = new Promise((resolve) => {
      if (!this.#agent?.writable) return resolve({ status: undefined, output: '' });
      this.#commands.set(id, { lines: [], onLine, resolve });
      const request = { id, script, args: args.map(String), input: Buffer.from(input).toString('base64') };
      this.#agent.write(`${JSON.stringify(request)}\n`);
    });
    return this.#within(seconds, script, ended);
  }

  /** The output of a script that must succeed. */
  async sh(script, ...args) {
    return this.#outputOf(script, await this.run(script, { args }));
  }

  async write(path, content, mode = '644') {
    const script = 'install -D -m "$2" /proc/self/fd/0 "$1"';
    this.#outputOf(script, await this.run(script, { args: [path, mode], input: content }));
  }

  async cutPower() {
    this.#qemu?.kill('SIGKILL');
    await this.#qemu?.ended.catch(() => {});
  }

  /** Runs a command that ends in a reboot or a power-off. Either leaves the guest off. */
  async shutDown(script = 'systemctl poweroff') {
    const { status, output } = await this.run(script);
    if (status > 0) throw new Error(`${this.name}: ${script} ended with ${status}:\n${output}`);
    await this.#within(BOOT_SECONDS, 'shutting down', this.#qemu.ended);
  }

  #listen(socket, onReady) {
    this.#agent = socket;
    socket.on('close', () => {
      for (const id of this.#commands.keys()) this.#hear({ id });
    });
    // A power cut resets the connection, and may tear its last line.
    createInterface({ input: socket })
      .on('error', () => {})
      .on('line', (text) => {
        if (!isJson(text)) return;
        const message = JSON.parse(text);
        if (message.ready) onReady();
        else this.#hear(message);
      });
  }

  #hear({ id, line, status }) {
    const { lines, onLine, resolve } = this.#commands.get(id);
    if (line !== undefined) {
      lines.push(line);
      this.#note(`  ${line}`);
      return onLine?.(line);
    }
    this.#commands.delete(id);
    resolve({ status, output: lines.join('\n') });
  }

  #outputOf(script, { status, output }) {
    if (status === 0) return output;
    throw new Error(`${this.name}: ${script} ended with ${status ?? 'the guest'}:\n${output}`);
  }

  #within(seconds, what, promise) {
    let timer;
    const overdue = new Promise((_, reject) => {
      timer = setTimeout(
        () => reject(new Error(`${this.name}: no end after ${seconds} s of: ${what}`)),
        seconds * 1000,
      );
    });
    return Promise.race([promise, overdue]).finally(() => clearTimeout(timer));
  }

  #note(text) {
    appendFileSync(`${this.files}.log`, `${new Date().toISOString().slice(11, 23)} ${text}\n`);
  }

  #arguments() {
    const { files, system } = this;
    const drives = [
      { file: `${files}.root`, format: 'qcow2' },
      { file: this.product, format: 'raw', readonly: 'on' },
      ...this.disks.map((disk) => (typeof disk === 'string' ? { file: disk, format: 'raw' } : disk)),
    ];
    const kernelOptions = [
      'root=/dev/vda rootfstype=ext4 rw console=ttyS0 panic=-1 net.ifnames=0 loglevel=5',
      'mitigations=off no_timer_check cryptomgr.notests init_on_alloc=0',
      `tsc=reliable tsc_early_khz=${COUNTER_KHZ}`,
      this.systemd ? `systemd.hostname=${this.name}` : `hostname=${this.name} init=/vm/init`,
    ];
    const options = [
      ['-accel', this.accelerator],
      ['-cpu', 'Westmere'],
      ['-m', this.memoryMib],
      ['-smp', this.cpus],
      ['-display', 'none'],
      ['-kernel', system.kernel],
      ['-initrd', system.initrd],
      ['-append', kernelOptions.join(' ')],
      ['-serial', `file:${files}.console`],
      ['-chardev', listOf({ backend: 'socket', id: 'agent', path: `${files}.agent` })],
      ['-device', 'virtio-serial'],
      ['-device', 'virtserialport,chardev=agent'],
      // The host's own power is never cut, so its disk is spared the flushes.
      ...drives.map((drive) => ['-drive', listOf({ if: 'virtio', cache: 'unsafe', ...drive })]),
      ...(this.address ? this.#networkOptions() : []),
    ];
    return ['-nodefaults', '-no-reboot', ...options.flat().map(String)];
  }

  #networkOptions() {
    const mac = `52:54:00:00:00:${Number(this.address.split('.')[3]).toString(16).padStart(2, '0')}`;
    return [
      ['-netdev', `stream,${listOf({ id: 'link', 'addr.type': 'unix', 'addr.path': `${this.files}.link` })}`],
      ['-device', `virtio-net-pci,netdev=link,romfile=,mac=${mac}`],
    ];
  }
}

const listOf = (options) =>
  Object.entries(options)
    .map(([key, value]) => `${key}=${String(value).replaceAll(',', ',,')}`)
    .join();

function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
