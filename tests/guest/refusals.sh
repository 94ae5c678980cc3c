#!/bin/bash
# What must be refused is, with its cause, and with nothing written.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

loop_disks 64M mounted formatted
loop_disks 96M active exported blank
file_disks 8M tiny
mkfs.ext4 -q "$disks/mounted"
mkfs.ext4 -q "$disks/formatted"
mount -m -o ro "$disks/mounted" mnt
pool create old "$disks/exported"
pool export old
pool create tank "$disks/active"
idle=(mounted.img formatted.img exported.img blank.img "$disks/tiny")
before=$(cksum "${idle[@]}")

note "members"
expect_refusal 'mounted|in use' pool create new "$disks/mounted"
expect_refusal 'mounted|in use' pool create -f new "$disks/mounted"
expect_refusal 'tank|in use' pool create new "$disks/active"
expect_refusal 'tank|in use' pool create -f new "$disks/active"
expect_refusal "\bold\b" pool create new "$disks/exported"
expect_refusal 'ext[234]' pool create new mirror "$disks"/{blank,formatted}
expect_refusal 'small|minimum|at least' pool create new "$disks/tiny"
expect_refusal 'twice|more than once|same device' pool create new mirror "$disks/blank" "$(readlink "$disks/blank")"

note "names and sizes"
for name in 1st mirror 'a@b'; do expect_refusal 'name' pool create "$name" "$disks/blank"; done
expect_refusal 'exists|already' pool create tank "$disks/blank"
expect_refusal 'name|character' vol create -s -V 1M 'tank/a*b'
for size in 0 ten 1Q; do expect_refusal 'size|numeric' vol create -s -V "$size" tank/bad; done
expect_equal "$(cksum "${idle[@]}")" "$before" "the refused members"
expect_equal "$(pool list -H -o name)" tank "the pools"

while read -r size bytes; do
  vol create -s -V "$size" tank/sized
  expect_equal "$(blockdev --getsize64 "$(device tank/sized)")" "$bytes" "the size $size"
  vol destroy tank/sized
done <<SIZES
10g $((10 << 30))
10GiB $((10 << 30))
1.5T $((3 << 39))
SIZES

note "a busy volume"
vol create -s -V 16M tank/busy
mkfs.ext4 -q "$(device tank/busy)"
mount -m "$(device tank/busy)" held
expect_refusal '/scratch/held' pool export tank
expect_refusal '/scratch/held' vol destroy tank/busy
expect_refusal '/scratch/held' pool destroy tank
echo alive >held/file
umount held mnt
# As a container would, by a name of its own.
cp -aL "$(device tank/busy)" alias
exec 3<./alias
expect_refusal "\b$$\b" pool export tank 3<&-
exec 3<&-

note "-f overrides what is not in use"
pool create -f new "$disks/formatted"
pool destroy new
pool export tank
audit tank
