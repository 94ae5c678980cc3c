#!/bin/bash
# Flushed writes survive a power cut, and each engine replays the other's intent log.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe -a dm-log-writes dm-delay zfs
timeout_setting=/sys/module/zfs/parameters/zfs_txg_timeout
echo 600 >"$timeout_setting"

# Writes to a pool on a disk that records what was flushed, and marks the moment of the cut.
# With a delay in milliseconds, zublk stages the writes, and its log holds copies of them.
record() {
  local delay=$1 disk log target
  rm -f disk.img log.img "$models"/*
  truncate -s 128M disk.img
  truncate -s 512M log.img
  disk=$(losetup --find --show disk.img)
  log=$(losetup --find --show log.img)
  dmsetup create delayed --table "0 $(blockdev --getsz "$disk") delay $disk 0 $delay"
  dmsetup create recorded --table "0 $(blockdev --getsz "$disk") log-writes /dev/mapper/delayed $log"
  pool create -o ashift=12 tank /dev/mapper/recorded
  new_volume tank/v 8M
  # A zvol's last close commits the txg, which would empty its log.
  exec 3<"$(device tank/v)"
  pool sync tank
  workload tank/v 30
  # Blocks of this size go into OpenZFS's log as copies, and it cuts so many in the middle of a sector.
  head -c 512K /dev/urandom >long
  for target in "$(model tank/v)" "$(device tank/v)"; do dd if=long of="$target" bs=512K conv=notrunc,fsync status=none; done
  dmsetup message recorded 0 mark cut
  ((delay == 0)) || (($(metric staging_written_bytes_total tank) > 0)) || fail "no write was staged"
  cp "$(model tank/v)" flushed
  exec 3<&-
  pool export tank
  dmsetup remove --retry recorded delayed
  losetup --detach "$disk" "$log"
}

cut_power() {
  rm -f cut.img
  truncate -s 128M cut.img
  python3 -S "$library/cut_power.py" log.img cut.img cut
  loop_disks 128M cut
  cp flushed "$(model tank/v)"
}

recover() {
  import_pool -f tank
  verify tank/v
  pool export tank
  audit tank
}

for writer in zublk:0 zublk:2 openzfs:0; do
  engine=${writer%:*} record "${writer#*:}"
  cut_power
  [[ $(zdb -e -p "$disks" -iii tank/v) == *TX_WRITE* ]] || fail "no write is left in the log of $writer"
  for reader in zublk openzfs; do
    [[ ${writer%:*}$reader != openzfsopenzfs ]] || continue
    note "$reader replays the log of $writer"
    cut_power
    engine=$reader recover
  done
done
echo 5 >"$timeout_setting"
