#!/bin/bash
# A pool that OpenZFS made with its defaults, and used, is served and handed back whole.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

files=/usr/lib/python3.11/email
ganging=/sys/module/zfs/parameters/metaslab_force_ganging

live_in_openzfs() {
  local usual
  pool create -o ashift=12 -m "$PWD/mnt" tank mirror "$disks"/{a,b}
  vol create -o dnodesize=auto tank/files
  cp -a "$files" mnt/files/
  vol snapshot tank/files@kept
  zfs hold keep tank/files@kept
  zfs bookmark tank/files@kept 'tank/files#mark'
  vol create -o mountpoint=none tank/vms
  new_volume tank/vms/plain 8M
  new_volume tank/vms/zstd 8M -b 64K -o compression=zstd -o checksum=sha512
  usual=$(<"$ganging")
  echo 8192 >"$ganging"
  work_on_all 80
  pool sync tank
  echo "$usual" >"$ganging"
  snapshot tank/vms/plain@gold
  clone tank/vms/plain@gold tank/vms/copy
  work_on_all 40
  pool export tank
}

file_disks 192M a b
openzfs live_in_openzfs

note "read-only"
before=$(cksum "$disks"/*)
import_pool -o readonly=on tank
for name in plain zstd copy; do verify "tank/vms/$name"; done
pool export tank
expect_equal "$(cksum "$disks"/*)" "$before" "the members after a read-only import"

note "writable"
import_pool tank
work_on_all 60
verify tank/vms/copy
destroy tank/vms/copy
destroy tank/vms/plain@gold
judge tank

openzfs import_pool tank
diff -r "$files" mnt/files/email
expect_output 'keep' zfs holds tank/files@kept
expect_output '#mark' zfs list -t bookmark
openzfs pool export tank
