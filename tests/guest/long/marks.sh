#!/bin/bash
# Holds, deferred destroys, bookmarks and received properties mean the same to zublk and to OpenZFS.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe zfs
put() { dd if=/dev/urandom of="$(device "$1")" bs=64K seek="$2" count=4 oflag=direct conv=fsync status=none; }

# The same commands under either engine, on volumes of their own.
work() {
  local v=tank/$1 round
  vol create -s -V 8M "$v"
  for round in 1 2 3 4 5; do
    put "$v" $((round * 3))
    vol snapshot "$v@$round"
    vol bookmark "$v@$round" "#$round"
  done
  vol hold keep "$v@2" "$v@3"
  vol hold other "$v@3"
  vol clone "$v@4" "$v-clone"
  vol bookmark "$v@4" "$v-clone#origin"
  vol destroy -d "$v@1%5"
  vol bookmark "$v#1" "#copy"
  put "$v" 2
}

# The other engine goes on from there.
finish() {
  local v=tank/$1
  put "$v" 8
  vol destroy "$v#1"
  vol release keep "$v@2" "$v@3"
  vol snapshot "$v@6"
  vol destroy "$v#5"
  # OpenZFS would leave bookmark_v2 active for good if the bookmark went with its dataset.
  vol destroy "$v-clone#origin"
  vol destroy "$v-clone"
  expect_equal "$(vol list -H -t snapshot -o name "$v" | xargs)" "$v@3 $v@6" "the snapshots that are left"
}

report() {
  local name
  pool sync tank
  vol list -Hp -r -t snapshot -o name,guid,userrefs,defer_destroy,written tank | sort
  vol list -Hp -r -t bookmark -o name,guid,createtxg,creation,referenced tank | sort
  for name in "$@"; do
    vol holds -Hp "tank/$name@3" | sort
    vol get -Hp 'written@3,written#1,written#2,written#4,written#5,written#copy' "tank/$name"
  done
  vol get -Hp -o name,property,value,received,source compression,copies,reservation,site:a,site:b tank/copy
}

same_report() {
  report "$@" >ours
  pool export tank
  audit tank
  openzfs import_pool tank
  openzfs report "$@" >theirs
  diff ours theirs || fail "the two engines see the pool differently"
}

file_disks 256M a
pool create -m none tank "$disks/a"
work ours
pool export tank

note "OpenZFS does the same, and receives properties"
openzfs import_pool tank
openzfs work theirs
zfs create -s -V 4M -o compression=zstd -o copies=2 -o reservation=8M -o site:a=sent -o site:b=sent tank/source
zfs snapshot tank/source@a
zfs send -p tank/source@a | zfs recv -o compression=off -x site:b tank/copy
zfs set reservation=none tank/copy
openzfs pool export tank
import_pool tank
same_report ours theirs

note "Each finishes the other's work"
openzfs finish ours
openzfs pool export tank
import_pool tank
finish theirs
for property in compression reservation site:b; do vol inherit -S "$property" tank/copy; done
vol inherit copies tank/copy
vol inherit site:a tank/copy
expect_equal "$(vol get -Hp -o value,source compression,reservation,site:b,copies tank/copy | xargs)" \
  "zstd received 8388608 received sent received 1 default" "the reverted properties"
same_report ours theirs

note "OpenZFS sends from a bookmark of ours"
zfs send tank/ours@3 | zfs recv tank/backup
zfs release other tank/ours@3
zfs send -i '#3' tank/ours@6 | zfs recv tank/backup
cmp "$(openzfs device tank/ours)" "$(openzfs device tank/backup)"
for name in ours theirs; do
  for bookmark in 2 3 4 copy; do zfs destroy "tank/$name#$bookmark"; done
done
expect_equal "$(zpool get -H -o value feature@bookmarks,feature@bookmark_v2,feature@bookmark_written tank | xargs)" \
  "enabled enabled enabled" "the features with no bookmark left"
openzfs pool export tank
audit tank
