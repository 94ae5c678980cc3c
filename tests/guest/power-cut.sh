#!/bin/bash
# Flushed writes survive a power cut, and each engine replays the other's intent log.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe -a dm-log-writes zfs
timeout_setting=/sys/module/zfs/parameters/zfs_txg_timeout
echo 600 >"$timeout_setting"
rounds=(1 2)

# Writes to a pool on a disk that records what was flushed, and marks the end of each round.
record() {
  local round disk log
  rm -f disk.img log.img "$models"/*
  truncate -s 128M disk.img
  truncate -s 512M log.img
  disk=$(losetup --find --show disk.img)
  log=$(losetup --find --show log.img)
  dmsetup create recorded --table "0 $(blockdev --getsz "$disk") log-writes $disk $log"
  pool create -o ashift=12 tank /dev/mapper/recorded
  new_volume tank/v 8M
  # A zvol's last close commits the txg, which would empty its log.
  exec 3<"$(device tank/v)"
  for round in "${rounds[@]}"; do
    pool sync tank
    workload tank/v 30
    dmsetup message recorded 0 mark "$round"
    cp "$(model tank/v)" "flushed-$round"
  done
  exec 3<&-
  pool export tank
  dmsetup remove --retry recorded
  losetup --detach "$disk" "$log"
}

cut_power() {
  rm -f cut.img
  truncate -s 128M cut.img
  python3 -S "$library/cut_power.py" log.img cut.img "$1"
  loop_disks 128M cut
  cp "flushed-$1" "$(model tank/v)"
}

recover() {
  import_pool -f tank
  verify tank/v
  pool export tank
  audit tank
}

for writer in zublk openzfs; do
  engine=$writer record
  logged=false
  for round in "${rounds[@]}"; do
    cut_power "$round"
    if [[ $(zdb -e -p "$disks" -iii tank/v) == *TX_WRITE* ]]; then logged=true; fi
    for reader in zublk openzfs; do
      [[ $writer$reader != openzfsopenzfs ]] || continue
      note "$reader recovers round $round of $writer"
      cut_power "$round"
      engine=$reader recover
    done
  done
  $logged || fail "no cut left a write in the log of $writer, so no replay was tested"
done
echo 5 >"$timeout_setting"
