#!/bin/bash
# An empty 100 TiB volume costs little, and file members follow the sectors of their storage.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

file_disks 512M a
pool create -o ashift=12 tank "$disks/a"
vol create -s -V 100T tank/huge
note "blkdiscard"
blkdiscard "$(device tank/huge)"
note "mkfs.xfs"
mkfs.xfs -q -K "$(device tank/huge)"
pool sync tank
used=$(vol get -Hp -o value used tank/huge)
((used < 64 << 20)) || fail "an empty file system takes $used bytes"
pool export tank
audit tank
rm "$disks/a"

is_direct() {
  local server link flags
  server=$(</run/zublk/"$1"/pid)
  link=$(find "/proc/$server/fd" -lname "$disks/$1" -printf %f -quit)
  flags=$(awk '$1 == "flags:" { print $2 }' "/proc/$server/fdinfo/$link")
  if ((flags & 040000)); then echo yes; else echo no; fi
}

note "files on 4 KiB sectors"
file_disks 64M old
pool create -o ashift=9 old "$disks/old"
new_volume old/v 4M -b 512
workload old/v 20
pool export old
truncate -s 256M storage.img
storage=$(losetup --find --show --sector-size 4096 storage.img)
mkfs.ext4 -q -b 4096 "$storage"
mount -m "$storage" storage
cp "$disks/old" storage
disks=$PWD/storage
file_disks 64M new
expect_refusal 'sector' pool create -o ashift=9 new "$disks/new"
pool create new "$disks/new"
new_volume new/v 4M
import_pool old
expect_equal "$(is_direct new) $(is_direct old)" 'yes no' "O_DIRECT with ashift 12 and 9"
work_on_all 20
verify_all
pool export new old
umount storage
