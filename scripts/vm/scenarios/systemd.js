// fstab lines and the unit under a running systemd, each with dirty data and an ext4 on top. Nothing may be lost, wait
// for a timeout, or be left to the final kill.
import { NFS_OPTIONS, startNfsServer } from '../nfs.js';
import { Services } from '../services.js';

/** The images are on a filesystem of their own, which systemd unmounts. */
async function localServices(lab) {
  const guest = await lab.guest('host', { disks: [await lab.filesystem('images', '1G')] });
  await guest.boot();
  await guest.sh('mount /dev/vdc /srv');
  const services = new Services(lab, guest);
  services.addLine('/dev/vdc', '/srv', 'ext4', ['defaults']);
  return services;
}

/** The link is down until systemd-networkd has started, and again once it has stopped. */
async function networkServices(lab) {
  const server = await startNfsServer(lab);
  const guest = await (await lab.guest('host', { linked: true })).boot();
  await server.sh('nbdkit --ipaddr "$1" file dir=/srv >/dev/null 2>&1', server.address);
  const services = new Services(lab, guest, server);
  services.addLine(server.source, '/srv', 'nfs', [NFS_OPTIONS]);
  services.addFile(
    '/etc/systemd/network/link.network',
    `[Match]\nName=eth0\n[Network]\nAddress=${guest.address}/24\nLinkLocalAddressing=no\n`,
  );
  services.addFile(
    '/etc/systemd/system/systemd-networkd.service.d/down.conf',
    '[Service]\nExecStopPost=+ip link set eth0 down\n',
  );
  // Or else the harness would bring the link up first.
  services.addFile('/etc/systemd/system/agent.service.d/late.conf', '[Unit]\nAfter=network-online.target\n');
  return services;
}

/** Keeps `path` open until some time after the mount has drained, when the first try to unmount it has failed. */
function holdOpen(guest, name, path) {
  const script = `exec 3<"$2"
    isClean() { grep -Eq '"dirtyBytes": *0' "/mnt/$1/.sdctl/dev/raw/stats"; }
    until grep -q "^$1 " /root/dirty 2>/dev/null && isClean "$1"; do sleep 3; done
    sleep 10`;
  return guest.sh(script, name, path);
}

async function stop(services) {
  await services.withDirtyData(() => services.systemctl('stop', services.units));
  await services.checkImages();
}

async function restart(services, victims) {
  await services.withDirtyData(() => services.systemctl('restart', services.units), victims);
  await services.systemctl('start', services.users);
}

async function reboot(services, victims) {
  await services.withDirtyData(() => services.reboot(), victims);
  await services.checkImages(victims?.includes('supervisorPid'));
}

/** Comes up with one line and one unit. */
async function bootLocal(lab, lineSettings) {
  const services = await localServices(lab);
  services.addFstabMount('line', lineSettings);
  services.addUnitMount('unit');
  await services.install();
  await services.boot();
  return services;
}

/** The unit's mount dies with its supervisor, under the ext4. */
const SUPERVISOR_KILLED = [
  /sdbc@unit.service: (Failed with result 'signal'|Killing process .*SIGKILL)/,
  /kernel: .*(I\/O error.*loop|loop.*I\/O error|EXT4-fs error \(device loop)/,
];

export const cases = {
  async 'late-release'(lab) {
    const services = await bootLocal(lab);
    const { guest } = services;
    const loopDevice = await guest.sh('findmnt -no SOURCE /mnt/line_fs');
    await Promise.all([holdOpen(guest, 'line', loopDevice), holdOpen(guest, 'unit', '/mnt/unit/raw'), stop(services)]);
    await services.checkJournal([/it is busy.*the mount stays up/]);
  },

  async 'killed-server'(lab) {
    const services = await bootLocal(lab, { format: 'qcow2' });
    await restart(services, ['pid']);
    await reboot(services);
    await services.checkJournal();
  },

  /** The unit starts again, and the line's server carries on alone. */
  async 'killed-supervisor'(lab) {
    const services = await bootLocal(lab);
    await services.withDirtyData(() => services.systemctl('stop', services.users), ['supervisorPid']);
    await services.guest.sh('until [ "$(systemctl show -P NRestarts sdbc@unit)" = 1 ]; do sleep 2; done');
    await services.systemctl('start', services.users);
    await stop(services);
    await services.checkJournal(SUPERVISOR_KILLED);
  },

  /** The data is then in the safe store alone, which the reboot clears. */
  async 'killed-at-reboot'(lab) {
    const services = await bootLocal(lab, { options: ['nofail'] });
    await reboot(services, ['supervisorPid', 'pid']);
    await services.checkJournal(SUPERVISOR_KILLED);
  },

  async 'network-stop'(lab) {
    const services = await networkServices(lab);
    services.addFstabMount('nfs', { options: ['_netdev'] });
    await services.install('systemd-networkd.service');
    await services.boot();
    await restart(services);
    await stop(services);
    await services.checkJournal();
  },

  async 'network-reboot'(lab) {
    const services = await networkServices(lab);
    services.addFstabMount('nfs', { type: 'fuse.sdbc', options: ['_netdev'] });
    services.addFstabMount('nbd', { place: `nbd://${services.keeper.address}/`, options: ['_netdev', 'nofail'] });
    services.addUnitMount('unit');
    await services.install('systemd-networkd.service');
    await services.boot();
    // systemd then takes a mount's dependencies from the mount table too.
    await services.systemctl('daemon-reload');
    await reboot(services);
    await services.checkJournal();
  },
};
