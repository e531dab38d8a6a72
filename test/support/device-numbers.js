// The kernel gives a new filesystem the lowest free device number, and so often that of one which has just gone.

export async function deviceNumberOf(box, mountpoint) {
  return (await box.sh('findmnt -rno MAJ:MIN --mountpoint "$PWD/$1" --nocanonicalize | tail -n 1', mountpoint)).trim();
}

/** Piles up filesystems at a mountpoint until the top one has this number, or a higher one if another test was quicker. */
export async function takeDeviceNumber(box, device, mountpoint) {
  const minorOf = (number) => Number(number.split(':')[1]);
  do await box.sh('mkdir -p "$1"; mount -t tmpfs tmpfs "$1"', mountpoint);
  while (minorOf(await deviceNumberOf(box, mountpoint)) < minorOf(device));
}
