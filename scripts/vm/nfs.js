// An NFS server, as a guest of its own.
export const NFS_OPTIONS = 'vers=4.2';

/** Resolves to the guest, which exports its /srv; `source` is what clients mount. A dead client's locks last `leaseSeconds`. */
export async function startNfsServer(lab, { leaseSeconds = 10 } = {}) {
  const server = await lab.guest('nfs', {
    linked: true,
    memoryMib: 512,
    disks: [await lab.filesystem('exported', '2G')],
  });
  await server.boot();
  await server.sh(
    `mount /dev/vdc /srv
    modprobe nfsd
    mount -t nfsd nfsd /proc/fs/nfsd
    exportfs -o rw,sync,fsid=0,no_root_squash,no_subtree_check 10.0.0.0/24:/srv
    rpc.mountd -N 2 -N 3 --no-udp --no-tcp >/dev/null 2>&1
    rpc.nfsd -N 3 --lease-time "$1" --grace-time 10 8
    echo Y >/proc/fs/nfsd/v4_end_grace`,
    leaseSeconds,
  );
  return Object.assign(server, { source: `${server.address}:/` });
}
