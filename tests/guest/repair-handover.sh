#!/bin/bash
# A scrub, a resilver and a rebuild are each handed to OpenZFS half done, and taken back.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

parameters=/sys/module/zfs/parameters
openzfs true
hold_openzfs() { echo "$1" >"$parameters/zfs_scan_suspend_progress"; }
trap 'hold_openzfs 0' EXIT

shows() { pool status -p tank | grep -E -- "$1" >/dev/null; }
is_partly_done() { shows ' [1-9][0-9]\.[0-9]+% done'; }

# ruin MEMBER: overwrites all that lies between its labels.
ruin() { dd if=/dev/zero of="$disks/$1" bs=1M seek=4 count=123 conv=notrunc status=none; }

# OpenZFS must not take its held job for a new one, and leaves it as it found it.
expect_openzfs_to_know() {
  local since
  since=$(pool status tank | sed -n 's/.*in progress since //p')
  pool export tank
  hold_openzfs 1
  openzfs import_pool tank
  openzfs expect_output "$1.*in progress since $since" pool status tank
}

let_openzfs_finish() {
  hold_openzfs 0
  openzfs pool wait -t scrub,resilver,replace tank
}

# With a limit on the rate, so that the job is caught in the middle.
slowly() {
  pool scrub --rate 1M tank
  eventually is_partly_done
  eventually has_stored_progress
}

has_stored_progress() {
  pool sync tank
  shows ' [2-9][0-9]\.[0-9]+% done'
}

# expect_whole MEMBER: that one alone has every block.
expect_whole() {
  mkdir alone
  cp --sparse=always "$disks/$1" alone/
  disks=$PWD/alone audit tank
  rm -r alone
}

file_disks 128M a b c d e f
pool create -o ashift=12 tank mirror "$disks"/{a,b}
new_volume tank/v 12M -o compression=off
head -c 12M /dev/urandom | tee "$(model tank/v)" | dd of="$(device tank/v)" bs=1M iflag=fullblock oflag=direct status=none
snapshot tank/v@old
clone tank/v@old tank/copy
work_on_all 40

note "a scrub, from zublk to OpenZFS"
pool export tank
ruin a
import_pool tank
slowly
expect_openzfs_to_know scrub
let_openzfs_finish
openzfs expect_output 'scrub repaired .* with 0 errors' pool status tank
openzfs pool export tank
expect_whole a

note "a scrub, from OpenZFS to zublk"
ruin b
hold_openzfs 1
openzfs import_pool tank
openzfs pool scrub tank
openzfs pool scrub -p tank
openzfs pool export tank
import_pool tank
expect_output 'scrub paused' pool status tank
pool scrub -w tank
expect_output 'scrub repaired [1-9].* with 0 errors' pool status tank
pool export tank
expect_whole b

# A job has no rate before it starts, but it takes over that of a scrub.
begin_slowly() {
  import_pool tank
  pool scrub --rate 1M tank
  pool replace "$@"
  slowly
}

note "a resilver, from zublk to OpenZFS"
begin_slowly tank "$disks"/{b,c}
expect_openzfs_to_know resilver
let_openzfs_finish
openzfs pool export tank
expect_whole c

note "a resilver, from OpenZFS to zublk"
hold_openzfs 1
openzfs import_pool tank
openzfs pool replace tank "$disks"/{c,d}
openzfs eventually shows 'resilver in progress'
openzfs pool export tank
import_pool tank
pool wait tank
expect_output 'resilvered [1-9].* with 0 errors' pool status tank
pool export tank
expect_whole d

note "a rebuild, from zublk to OpenZFS"
begin_slowly -s tank "$disks"/{d,e}
expect_output 'active' pool get feature@device_rebuild tank
expect_openzfs_to_know resilver
let_openzfs_finish
openzfs eventually shows 'scrub repaired 0B .* with 0 errors'
openzfs pool export tank
expect_whole e

note "a rebuild, from OpenZFS to zublk"
hold_openzfs 1
openzfs import_pool tank
openzfs pool replace -s tank "$disks"/{e,f}
openzfs pool export tank
hold_openzfs 0
import_pool tank
pool wait tank
expect_output 'scrub repaired 0B .* with 0 errors' pool status tank
expect_output 'enabled' pool get feature@device_rebuild tank
if shows 'replacing-'; then fail "the replaced member is still there"; fi
pool export tank
expect_whole f

note "a hot spare and a cache device"
file_disks 128M spare cache
openzfs import_pool tank
openzfs pool add tank cache "$disks/cache"
openzfs pool export tank
import_pool tank
pool add tank spare "$disks/spare"
pool offline -f tank "$disks/f"
eventually shows 'INUSE'
pool wait tank
pool export tank
openzfs import_pool tank
openzfs expect_output 'spare +INUSE' pool status tank
openzfs expect_output 'cache +ONLINE' pool status tank
openzfs pool export tank
import_pool tank
pool clear tank
pool wait tank
expect_output 'spare +AVAIL' pool status tank
pool remove tank "$disks/cache"
pool trim -w tank
pool export tank
openzfs import_pool tank
openzfs expect_output 'spare +AVAIL' pool status tank
openzfs expect_output '100% trimmed' pool status -t tank
openzfs pool remove tank "$disks/spare"
openzfs pool export tank
import_pool tank
judge tank
