#!/bin/bash
# Cloned blocks, fast dedup, skein, edonr and cache devices go from OpenZFS to zublk and back.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

expect_clean() { zublk inspect check -d "$disks" tank >report || fail "$(<report)"; }
figures() { pool get -Hp -o value bcloneused,bclonesaved tank; }
commit() { for _ in $(seq "$1"); do date >mnt/files/clock && pool sync tank; done; }

# twin NAME [OPTION...]: a new volume with the same blocks as every other twin.
twin() {
  new_volume "$1" 2M "${@:2}"
  cp original "$(model "$1")"
  dd if=original of="$(device "$1")" bs=1M oflag=direct conv=fsync status=none
  pool sync tank
}

# The members are copied while the pool is in use, as a power cut would leave them.
stop_with_clones_in_the_logs() {
  local name
  for name in files shared; do echo first | dd of="mnt/$name/first" conv=fsync status=none; done
  pool sync tank
  pool freeze tank
  cp --reflink=auto mnt/doomed/one mnt/files/logged
  cp --reflink=always mnt/shared/one mnt/shared/logged
  sync mnt/files/logged mnt/shared/logged
  for name in a b; do cp --sparse=always "$disks/$name" "stopped-$name"; done
  pool export tank
  for name in a b; do mv "stopped-$name" "$disks/$name"; done
}

head -c 2M /dev/urandom >original
file_disks 128M a b cache
tune zfs_bclone_enabled 1

note "OpenZFS clones, deduplicates and prunes"
openzfs pool create -o ashift=12 -O recordsize=16K -m "$PWD/mnt" tank "$disks"/{a,b}
for name in files doomed; do openzfs vol create "tank/$name"; done
openzfs vol create -o dedup=sha512 tank/shared
cp original mnt/doomed/one
openzfs pool sync tank
cp --reflink=always mnt/doomed/one mnt/doomed/two
# Only copy_file_range clones from one dataset to another.
cp --reflink=auto mnt/doomed/one mnt/files/one
tune zfs_dedup_log_txg_max 1
head -c 2M /dev/urandom >first
mv original kept && cp first original
openzfs twin tank/pruned -o dedup=on
openzfs commit 6
sleep 2
openzfs pool ddtprune -p 100 tank
# Not before: OpenZFS 2.3.2 leaks a reference when it replays a clone of a pruned block.
cp kept mnt/shared/one
openzfs twin tank/one -o dedup=on
openzfs commit 6
tune zfs_dedup_log_txg_max 1000
openzfs twin tank/more -o dedup=on -o copies=2
openzfs twin tank/skein -o checksum=skein
openzfs twin tank/edonr -o dedup=edonr,verify
openzfs workload tank/edonr 20
before=$(openzfs figures)
openzfs stop_with_clones_in_the_logs
[[ $(zdb -e -p "$disks" -iii tank/files) == *TX_CLONE_RANGE* ]] || fail "no clone was left in a log"
expect_clean
import_pool -o readonly=on tank
expect_equal "$(figures)" "$before" "the totals of the cloned blocks"
pool export tank

note "zublk claims the logs, and drops references"
import_pool tank
verify_all
vol destroy tank/doomed
twin tank/two -o dedup=on
twin tank/also-edonr -o dedup=edonr,verify
work_on_all 20
destroy tank/more
pool wait -t free tank
scrub_clean tank
expect_output 'not use' says pool add tank cache "$disks/cache"
expect_refusal 'has not been replayed' pool remove tank "$disks/a"
pool export tank
expect_clean

note "OpenZFS replays the logs"
openzfs import_pool tank
openzfs expect_output 'cache +ONLINE' pool status tank
for name in files/{one,logged} shared/{one,logged}; do cmp kept "mnt/$name"; done
openzfs verify_all
openzfs pool export tank
expect_clean

note "a removal, and a checkpoint"
import_pool tank
pool remove -w tank "$disks/a" "$disks/cache"
pool checkpoint tank
destroy tank/pruned
vol destroy tank/shared
work_on_all 20
pool checkpoint -d -w tank
pool wait -t free tank
pool export tank
audit tank
openzfs import_pool tank
for name in one logged; do cmp kept "mnt/files/$name"; done
openzfs verify_all
openzfs scrub_clean tank
openzfs work_on_all 20
openzfs pool export tank
expect_clean

note "the tables end with their last entries"
import_pool --rebuild-space-maps tank
verify_all
vol destroy tank/files
for name in one two edonr also-edonr; do destroy "tank/$name"; done
pool wait -t free tank
pool sync tank
for name in block_cloning fast_dedup; do
  expect_output '^enabled$' pool get -H -o value "feature@$name" tank
done
judge tank
