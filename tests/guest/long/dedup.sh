#!/bin/bash
# Each implementation keeps the other's dedup table, and finishes the other's checkpoint.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

ganging=/sys/module/zfs/parameters/metaslab_force_ganging

# twin NAME [OPTION...]: a new volume with the same blocks as every other twin.
twin() {
  new_volume "$1" 4M "${@:2}"
  cp original "$(model "$1")"
  dd if=original of="$(device "$1")" bs=1M oflag=direct conv=fsync status=none
  pool sync tank
}

expect_ratio() { expect_output "^$1x?\$" pool get -H -o value dedupratio tank; }
expect_clean() { zublk inspect check -d "$disks" tank; }

head -c 4M /dev/urandom >original
file_disks 192M a

note "a classic table with gang blocks, begun by OpenZFS"
openzfs pool create -o ashift=12 -o feature@fast_dedup=disabled -O dedup=on -m none tank "$disks/a"
usual=$(<"$ganging")
echo 8192 >"$ganging"
openzfs twin tank/gangs
echo "$usual" >"$ganging"
head -c 4M /dev/urandom >original
openzfs twin tank/one
openzfs pool set feature@fast_dedup=enabled tank
openzfs pool export tank
import_pool tank
# OpenZFS 2.3.2 cannot free deduplicated gang blocks correctly, so they go here.
verify tank/gangs
destroy tank/gangs
pool wait -t free tank
twin tank/two -o dedup=verify
expect_ratio 2.00
pool export tank
openzfs import_pool tank
openzfs twin tank/three
openzfs expect_ratio 3.00
openzfs pool checkpoint tank
openzfs destroy tank/one
openzfs workload tank/two 40
openzfs pool export tank
expect_clean

note "OpenZFS's checkpoint is kept, and then discarded"
import_pool tank
expect_output 'zpool checkpoint tank' pool history tank
expect_output 'txg:[0-9]+\] destroy tank/one' pool history -i tank
twin tank/four -o copies=2 -o dedup=blake3
work_on_all 40
judge tank
import_pool tank
pool checkpoint -d -w tank
pool checkpoint tank
work_on_all 40
pool export tank
openzfs import_pool tank
openzfs pool checkpoint -d -w tank
for name in two three four; do openzfs destroy "tank/$name"; done
openzfs pool export tank
audit tank

note "a fast table, begun by zublk"
import_pool tank
twin tank/one
pool export tank
openzfs import_pool tank
openzfs expect_output '^active$' pool get -H -o value feature@fast_dedup tank
openzfs twin tank/two
openzfs expect_ratio 2.00
openzfs pool export tank
expect_clean
import_pool tank
twin tank/three
expect_ratio 3.00
verify_all
pool export tank
