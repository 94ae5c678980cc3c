#!/bin/bash
# A scrub, a resilver and a rebuild are each handed to OpenZFS half done, and taken back.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe dm-delay

# OpenZFS stores its position in every txg, and has few and small reads under way.
for setting in scan_legacy=1 scan_vdev_limit=65536 {scrub,resilver}_min_time_ms=100 \
  rebuild_max_segment=16384 rebuild_vdev_limit=65536 vdev_{scrub,rebuild}_max_active=1 \
  vdev_aggregation_limit{,_non_rotating}=0; do
  tune "zfs_${setting%=*}" "${setting#*=}"
done
hold_openzfs() { tune zfs_scan_suspend_progress "$1"; }

shows() { pool status tank | grep -E -- "$1" >/dev/null; }
# has_done TENS: the job is running, and has done at least that many tenths.
has_done() { pool sync tank && shows " [$1-9][0-9]\.[0-9]+% done"; }
began() { pool status tank | sed -n 's/.* in progress since //p'; }

# ruin MEMBER: overwrites all that lies between its labels.
ruin() { dd if=/dev/zero of="$disks/$1" bs=1M seek=4 count=122 oflag=direct status=none; }

# Each read takes 30 ms, until `plug`.
slow_down() { sed -E 's/linear (.*)/delay \1 30 \1 0/' "$1.table" | remap "$1"; }

# to_openzfs COMMAND...: zublk begins a job, and OpenZFS goes on from where that stopped.
to_openzfs() {
  local since
  import_pool tank
  # A resilver keeps the rate of the scrub that it interrupts.
  pool scrub --rate 1M tank
  "$@"
  # zublk stores its position at the end of each round, and the second ends at about a third.
  eventually has_done 4
  since=$(began)
  pool export tank
  hold_openzfs 1
  openzfs import_pool tank
  expect_equal "$(openzfs began)" "$since" "the start of the job"
  openzfs expect_output ' [1-9][0-9]\.[0-9]+% done' pool status tank
  hold_openzfs 0
  openzfs pool wait -t scrub,resilver,replace tank
}

# from_openzfs MEMBER COMMAND...: the other way round. It and a are slowed down, to catch the job halfway.
from_openzfs() {
  local partner=$1
  shift
  hold_openzfs 1
  openzfs import_pool tank
  openzfs "$@"
  slow_down a
  slow_down "$partner"
  hold_openzfs 0
  openzfs eventually has_done 2
  hold_openzfs 1
  # The txg under way would run on at full speed.
  openzfs pool sync tank
  plug a
  plug "$partner"
  openzfs pool export tank
  hold_openzfs 0
  import_pool -o readonly=on tank
  expect_output ' [1-9][0-9]\.[0-9]+% done' pool status tank
  pool export tank
  import_pool tank
  pool wait tank
}

# expect_whole MEMBER: that one alone has every block.
expect_whole() {
  mkdir alone
  ln -s "/dev/mapper/member-$1" alone/
  disks=$PWD/alone audit tank
  rm -r alone
}

mapped_disks 128M a b c d e f
pool create -o ashift=12 tank mirror "$disks"/{a,b}
new_volume tank/v 12M -o compression=off
head -c 12M /dev/urandom | tee "$(model tank/v)" | dd of="$(device tank/v)" bs=1M iflag=fullblock oflag=direct status=none
snapshot tank/v@old
clone tank/v@old tank/copy
work_on_all 40
pool export tank

note "a scrub, from zublk to OpenZFS"
ruin a
to_openzfs true
openzfs expect_output 'scrub repaired .* with 0 errors' pool status tank
openzfs pool export tank
expect_whole a

note "a scrub, from OpenZFS to zublk"
ruin b
from_openzfs b pool scrub tank
expect_output 'scrub repaired [1-9].* with 0 errors' pool status tank
pool export tank
expect_whole b

note "a resilver, from zublk to OpenZFS"
to_openzfs pool replace tank "$disks"/{b,c}
openzfs expect_output 'resilvered .* with 0 errors' pool status tank
openzfs pool export tank
expect_whole c

note "a resilver, from OpenZFS to zublk"
from_openzfs c pool replace tank "$disks"/{c,d}
expect_output 'resilvered [1-9].* with 0 errors' pool status tank
pool export tank
expect_whole d

note "a rebuild, from zublk to OpenZFS"
to_openzfs pool replace -s tank "$disks"/{d,e}
openzfs eventually shows 'scrub repaired 0B .* with 0 errors'
openzfs pool export tank
expect_whole e

note "a rebuild, from OpenZFS to zublk"
from_openzfs e pool replace -s tank "$disks"/{e,f}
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
for name in a b c d e f; do dmsetup remove --retry "member-$name"; done
