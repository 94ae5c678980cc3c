#!/bin/bash
# What OpenZFS left unfinished is finished or kept.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe zfs
# The member is copied while the pool is in use, as a power cut would leave it.
stop_in_the_middle() {
  local name
  pool create -o ashift=9 -m "$PWD/mnt" tank "$disks/a"
  vol create tank/plain
  echo password | vol create -o encryption=on -o keyformat=passphrase -o pbkdf2iters=100000 tank/secret
  vol create -V 1M tank/secret/disk
  new_volume tank/v 4M -b 512
  workload tank/v 60
  snapshot tank/v@kept
  zfs bookmark tank/v@kept 'tank/v#mark'
  tune zfs_livelist_max_entries 20
  clone tank/v@kept tank/clone
  new_volume tank/doomed 4M -b 512
  for _ in 1 2 3; do work_on_all 20 && pool sync tank; done
  for name in plain secret; do echo first | dd of="mnt/$name/first" conv=fsync status=none; done
  tune zfs_async_block_max_blocks 2
  destroy tank/doomed
  destroy tank/clone
  pool freeze tank
  for name in plain secret; do dd if="$(model tank/v)" of="mnt/$name/logged" bs=256K count=1 conv=fsync status=none; done
  cp --sparse=always "$disks/a" stopped
  head -c 256K "$(model tank/v)" >logged
  tune_back
  pool export tank
  mv stopped "$disks/a"
}

file_disks 128M a
openzfs stop_in_the_middle
[[ $(zdb -e -p "$disks" -iii tank/plain) == *TX_WRITE* ]] || fail "no write was left in a file system's log"
import_pool -o readonly=on tank
(($(pool get -Hp -o value freeing tank) > 0)) || fail "no frees were left pending"
pool export tank

note "taken over"
import_pool tank
[[ ! -e /dev/zublk/tank/secret/disk ]] || fail "a locked volume has a device"
pool wait -t free tank
expect_equal "$(pool get -Hp -o value freeing tank)" 0 "bytes still to free"
workload tank/v 60
snapshot tank/v@later
destroy tank/v@kept
workload tank/v 30
pool export tank
zublk inspect check -d "$disks" tank >/dev/null
audit tank
openzfs import_pool tank
echo password | zfs mount -l tank/secret
for name in plain secret; do cmp logged "mnt/$name/logged"; done
openzfs verify_all
expect_output '^size' zfs send -nP -i 'tank/v#mark' tank/v@later
openzfs vol destroy -r tank/v
openzfs pool export tank
audit tank

note "a whole disk that OpenZFS partitioned, then imaged to a file"
rm "$disks"/* "$models"/*
truncate -s 128M whole.img
disk=$(losetup --find --show --partscan whole.img)
openzfs pool create -m none whole "$disk"
openzfs new_volume whole/v 4M
openzfs workload whole/v 20
openzfs pool export whole
pool import whole
verify whole/v
pool export whole
losetup --detach "$disk"
mv whole.img "$disks/image"
import_pool whole
workload whole/v 20
verify whole/v
pool export whole
