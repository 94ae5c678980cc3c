#!/bin/bash
# File members keep O_DIRECT on storage with 4 KiB sectors, unless their ashift is too small for it.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

is_direct() {
  local server link flags
  server=$(</run/zublk/"$1"/pid)
  link=$(find "/proc/$server/fd" -lname "$disks/$1" -printf %f -quit)
  flags=$(awk '$1 == "flags:" { print $2 }' "/proc/$server/fdinfo/$link")
  if ((flags & 040000)); then echo yes; else echo no; fi
}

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
