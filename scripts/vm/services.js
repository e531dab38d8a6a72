// A guest whose sdbc mounts are systemd's, set up as docs/service.md says, and a record of what was written to them.
//
// A mount NAME is at /mnt/NAME, with the disks `raw` and `fs`. The ext4 in `fs` is at /mnt/NAME_fs, through a loop device.
// Two services write as they stop: NAME-fs-user just before the ext4 is unmounted, and NAME-raw-user just before the mount is.
import assert from 'node:assert/strict';

/** What a round writes to `raw`, and to a file in the ext4. */
const RAW_BYTES = 3 * 2 ** 20;
const FILE_BYTES = 2 ** 18;
/** Noise that every guest has. Round N writes its Nth piece. */
const SOURCE = '/usr/local/bin/node';
/** With the delay below, `raw` needs a quarter of a minute for a round. */
const OPTIONS = ['cache-size=32M', 'dma-max=16K', 'faults'];
const MOUNT_TIMEOUT = 'x-systemd.mount-timeout=5min';
const TROUBLE =
  /timed out|timeout|killing process|waiting for process|remains running|left-over|ordering cycle|failed (with|to (un)?mount|unmounting)|dependency failed|is busy|I\/O error|EXT4-fs (error|warning)|not responding/i;

/** Its arguments are a mount's name and a disk's. If there are victims, the moment that counts is that of the kill. */
const WRITE_ROUND = `read -r round victims </root/round
name=$1 control=/mnt/$1/.sdctl
piece="if=${SOURCE} count=1 skip=$round status=none"
field() { grep -m 1 -oP "\\"$1\\": *\\K[0-9]+" "$control/$2" | head -n 1; }
write_raw() {
  echo delay 1500 >$control/dev/raw/faults
  dd $piece bs=${RAW_BYTES} of=/mnt/$name/raw seek=$round conv=notrunc
  echo "$name $round $(field dirtyBytes dev/raw/stats)" >>/root/dirty
}
case $2:$victims in
  raw:) write_raw ;;
  # ext4 cannot keep its own unsynced data through the end of the mount under it.
  fs:*supervisorPid*) dd $piece bs=${FILE_BYTES} of=/mnt/$1_fs/$round; sync -f /mnt/$1_fs ;;
  fs:*) dd $piece bs=${FILE_BYTES} of=/mnt/$1_fs/$round; filefrag -v /mnt/$1_fs/$round | grep -q delalloc ;;
esac
if [ $2 = fs ] && [ -n "$victims" ]; then
  pids=$(for victim in $victims; do field $victim status; done)
  write_raw
  for pid in $pids; do [ ! -e /proc/$pid ] || kill -KILL $pid; done
fi
`;

const MAKE_IMAGES = `qemu-img create -qf "$2" "/srv/$1-raw" 32M
mke2fs -qt ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "/srv/$1-fs" 32M`;

const CHECK_IMAGES = `cd /srv
qemu-img convert -O raw "$1-raw" /tmp/raw
cmp -n $(($2 * ${RAW_BYTES})) /tmp/raw ${SOURCE}
if dumpe2fs -h "$1-fs" 2>&1 | grep needs_recovery; then [ "$3" = true ]; e2fsck -p -E journal_only "$1-fs"; fi
e2fsck -fn "$1-fs"
for round in $(seq 0 $(($2 - 1))); do debugfs -R "cat $round" "$1-fs" 2>/dev/null; done >/tmp/files
cmp -n $(($2 * ${FILE_BYTES})) /tmp/files ${SOURCE}`;

/** It runs when every other unit has stopped, and notes what systemd's final kill would have to deal with. */
const LAST_LOOK = `[Unit]
DefaultDependencies=no
After=shutdown.target umount.target
Before=final.target
[Service]
Type=oneshot
ExecStart=sh -c '{ pgrep -ax "node|qemu-nbd"; grep -E " /(mnt|srv|usr/local)" /proc/mounts; losetup; ls /dev/shm; } >/root/leftovers 2>&1; sync'
[Install]
WantedBy=final.target
`;

/** They only cost time. */
const NEEDLESS_UNITS = [
  'systemd-binfmt.service proc-sys-fs-binfmt_misc.automount systemd-pstore.service systemd-sysusers.service',
  'dev-hugepages.mount dev-mqueue.mount sys-kernel-config.mount sys-kernel-debug.mount sys-kernel-tracing.mount',
  'systemd-update-utmp.service systemd-journal-catalog-update.service systemd-random-seed.service nfs-client.target',
  'modprobe@drm.service modprobe@efi_pstore.service modprobe@configfs.service modprobe@dm_mod.service',
].join(' ');

const COMMON_FILES = {
  '/root/write-round': WRITE_ROUND,
  '/etc/systemd/system/last-look.service': LAST_LOOK,
  '/etc/systemd/system/systemd-udev-trigger.service.d/few.conf':
    '[Service]\nExecStart=\nExecStart=udevadm trigger --action=add --subsystem-match=block --subsystem-match=virtio\n',
  '/etc/systemd/system.conf.d/quiet.conf': '[Manager]\nShowStatus=error\nDefaultTimeoutStopSec=5min\n',
  '/etc/modprobe.d/no-wireless.conf': 'blacklist cfg80211\n',
  // A failed boot would wait for someone at the console.
  '/etc/systemd/system/emergency.service.d/off.conf':
    '[Service]\nExecStart=\nExecStart=sh -c "journalctl --no-pager --unit=*.mount; systemctl -ff poweroff"\n',
};

export class Services {
  #mounts = [];
  #files = { ...COMMON_FILES };
  #fstab = [];
  #rounds = 0;

  /** Both guests are up, without systemd. The images are in the /srv of `keeper`. */
  constructor(lab, guest, keeper = guest) {
    Object.assign(this, { lab, guest, keeper });
  }

  addFile(path, content) {
    this.#files[path] = content;
  }

  addLine(source, mountpoint, type, options) {
    this.#fstab.push(`${source} ${mountpoint} ${type} ${options.join()} 0 0`);
  }

  /** `place` starts the images' paths or addresses. `options` go into the line of the ext4 too. */
  addFstabMount(name, { type = 'sdbc', place = '/srv/', format = 'raw', options = [] } = {}) {
    const own = [`image=raw=${place}${name}-raw`, `format=raw=${format}`, ...OPTIONS, MOUNT_TIMEOUT];
    const needs = ['/usr/local', ...(place.startsWith('/') ? ['/srv'] : [])];
    const after = needs.map((path) => `x-systemd.requires-mounts-for=${path}`);
    this.addLine(`fs=${place}${name}-fs`, `/mnt/${name}`, type, [...own, ...after, ...options]);
    this.#add({ name, format, unit: `mnt-${name}.mount` }, options);
  }

  addUnitMount(name) {
    const unit = `sdbc@${name}.service`;
    const settings = [
      `IMAGES=fs=/srv/${name}-fs raw=/srv/${name}-raw`,
      `MOUNTPOINT=/mnt/${name}`,
      `OPTIONS=${OPTIONS.map((option) => `--${option}`).join(' ')}`,
    ];
    this.addFile(`/etc/sdbc/${name}.conf`, `${settings.join('\n')}\n`);
    this.#add({ name, format: 'raw', unit }, ['nofail', `x-systemd.requires=${unit}`]);
  }

  #add(mount, loopOptions) {
    const { name, unit } = mount;
    this.#mounts.push(mount);
    this.addLine(`/mnt/${name}/fs`, `/mnt/${name}_fs`, 'ext4', ['loop', MOUNT_TIMEOUT, ...loopOptions]);
    const addUser = (disk, ...dependencies) => {
      const lines = [
        ...['[Unit]', `Requires=${unit}`, `After=${unit}`, ...dependencies],
        ...['[Service]', 'Type=oneshot', 'RemainAfterExit=yes', `ExecStop=sh -e /root/write-round ${name} ${disk}`],
        ...['[Install]', 'WantedBy=multi-user.target'],
      ];
      this.addFile(`/etc/systemd/system/${name}-${disk}-user.service`, `${lines.join('\n')}\n`);
    };
    addUser('fs', `RequiresMountsFor=/mnt/${name}_fs`);
    addUser('raw', 'DefaultDependencies=no', 'Conflicts=umount.target', `Before=umount.target mnt-${name}_fs.mount`);
  }

  get units() {
    return this.#mounts.map(({ unit }) => unit);
  }

  get users() {
    return this.#mounts.flatMap(({ name }) => [`${name}-fs-user.service`, `${name}-raw-user.service`]);
  }

  /** Leaves the guest off. */
  async install(...moreUnits) {
    const { guest, keeper } = this;
    for (const { name, format } of this.#mounts) {
      await keeper.sh(MAKE_IMAGES, name, format);
    }
    await guest.sh(
      'while [ $# -gt 0 ]; do mkdir -p "${1%/*}"; printf %s "$2" >"$1"; shift 2; done',
      ...Object.entries(this.#files).flat(),
    );
    const services = [...this.units.filter((unit) => unit.endsWith('.service')), ...this.users];
    await guest.sh('printf "%s\\n" "$@" >>/etc/fstab', ...this.#fstab);
    await guest.sh(`cp /usr/local/lib/node_modules/sdbc/systemd/sdbc@.service /etc/systemd/system/
      systemctl --quiet mask ${NEEDLESS_UNITS}`);
    await guest.sh('systemctl --quiet enable "$@"; sync', 'last-look.service', ...services, ...moreUnits);
    await guest.cutPower();
  }

  async boot() {
    this.guest.systemd = true;
    await this.guest.boot();
    await this.guest.sh('systemctl is-system-running --wait || { systemctl --failed; exit 1; }');
    assert.match(await this.guest.sh('systemctl is-active "$@"', ...this.units, ...this.users), /^(active\n?)+$/);
  }

  async systemctl(verb, units = []) {
    await this.guest.sh('systemctl "$@"', verb, ...units);
  }

  /** `stop` must stop the users. Having written, they kill the `victims`, which are keys of the mount's status. */
  async withDirtyData(stop, victims = []) {
    const round = this.#rounds++;
    await this.guest.sh('echo "$@" >/root/round', round, ...victims);
    await stop();
    const noted = await this.guest.sh('cat /root/dirty');
    const amounts = this.#mounts.map(({ name }) => Number(noted.match(`(?:^|\n)${name} ${round} (\\d+)`)?.[1]));
    assert(Math.min(...amounts) >= RAW_BYTES / 2, `too little was dirty in round ${round}:\n${noted}`);
    this.lab.say(`round ${round} is over, which found ${amounts.join(', ')} bytes dirty`);
  }

  /** Comes up again without systemd, so that nothing touches the images. */
  async reboot() {
    const { guest, keeper } = this;
    await guest.sh('rm -f /root/leftovers');
    await guest.shutDown('systemctl reboot');
    assert.doesNotMatch(guest.console, /systemd-shutdown.*(waiting for|SIGKILL to PID|failed)/i);
    guest.systemd = false;
    await guest.boot();
    assert.equal(await guest.sh('cat /root/leftovers'), '');
    if (keeper === guest) await guest.sh('mount /srv');
  }

  /** With the mounts stopped. Only an ext4 whose mount died under it may have a journal to replay. */
  async checkImages(mountsDied = false) {
    for (const { name } of this.#mounts) await this.keeper.sh(CHECK_IMAGES, name, this.#rounds, mountsDied);
  }

  /** Of every boot so far. Each of `expected` must match lines that the case has provoked. */
  async checkJournal(expected = []) {
    const journal = await this.guest.sh(
      'journalctl --directory /var/log/journal --quiet --output short-monotonic >journal; grep -v " kernel: " journal; grep -E "kernel: .*(loop|nfs|EXT4)" journal',
    );
    for (const unit of this.units)
      assert(journal.includes(`${unit}: Consumed`), `the journal lacks the end of ${unit}`);
    const trouble = journal
      .split('\n')
      .filter((line) => TROUBLE.test(line) && !expected.some((pattern) => pattern.test(line)));
    for (const pattern of expected) assert(pattern.test(journal), `the journal lacks ${pattern}`);
    assert.equal(trouble.join('\n'), '');
  }
}
