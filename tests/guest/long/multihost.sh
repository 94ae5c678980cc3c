#!/bin/bash
# zublk and OpenZFS, as two hosts on one disk, keep each other out and take over from each other.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

module_id=/sys/module/spl/parameters/spl_hostid

# The kernel keeps its own id. zublk gets another, and is kept from seeing that a pool is
# imported in the kernel, as it would be on another machine.
zublk() {
  # shellcheck disable=SC2016
  unshare --mount bash -c 'mount --bind zublk-id "$0" && mount -t tmpfs none /proc/spl &&
    exec zublk "$@"' "$module_id" "$@"
}

is_suspended() { [[ $(pool list -H -o health tank) == SUSPENDED ]]; }

# Each host reaches the disk by a path of its own, which can be cut.
set_path() {
  dmsetup load "$1" --table "0 $((192 * 2048)) $2"
  dmsetup resume --nolockfs "$1"
}

modprobe -a zfs dm-mod
usual_id=$(<"$module_id")
echo 1111 >"$module_id"
echo 2222 >zublk-id
truncate -s 192M shared.img
declare -A loops
for host in ours theirs; do
  loops[$host]=$(losetup --find --show shared.img)
  dmsetup create "$host" --table "0 $((192 * 2048)) linear ${loops[$host]} 0"
  udevadm settle
  mkdir "$host"
  ln -s "/dev/mapper/$host" "$host/disk"
done

note "zublk has the pool"
pool create -o ashift=12 -o multihost=on tank "$PWD/ours/disk"
new_volume tank/v 8M
workload tank/v 30
expect_refusal 'imported on' openzfs pool import -f -d theirs tank

note "zublk loses its path, and OpenZFS takes over"
pool sync tank
set_path ours error
eventually is_suspended
openzfs pool import -f -d theirs tank
openzfs verify tank/v
openzfs workload tank/v 30
set_path ours "linear ${loops[ours]} 0"
expect_refusal 'another host has taken' pool clear tank
pool export -f tank

note "OpenZFS has the pool"
expect_refusal 'imported on' pool import -f -d ours tank
openzfs pool export tank
echo 0 >zublk-id
if [[ ! -e /etc/hostid ]]; then expect_refusal 'host id' pool import -d ours tank; fi
echo 2222 >zublk-id
pool import -d ours tank
verify tank/v
pool export tank

note "OpenZFS falls silent, and zublk takes over"
openzfs pool import -d theirs tank
openzfs workload tank/v 30
openzfs pool sync tank
# The kernel cannot be made to abandon a pool, so zublk gets a copy, where no heartbeat arrives.
mkdir -p silent
cp --sparse=always shared.img silent/disk
openzfs pool export tank
expect_refusal 'not exported' pool import -d silent tank
pool import -f -d silent tank
verify tank/v
pool export tank
disks=$PWD/silent audit tank

udevadm settle
for host in ours theirs; do
  dmsetup remove --retry "$host"
  losetup -d "${loops[$host]}"
done
echo "$usual_id" >"$module_id"
