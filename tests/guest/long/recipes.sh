#!/bin/bash
# The commands of docs/recipes.md for disk images and for growing a volume.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

file_disks 256M a
pool create -o ashift=12 tank "$disks/a"

note "an image, in and out"
head -c 2M /dev/urandom | dd of=disk.raw bs=1M seek=3 iflag=fullblock status=none
truncate -s 16M disk.raw
qemu-img convert -f raw -O qcow2 disk.raw disk.qcow2
vol create -s -V 16M tank/imported
qemu-img convert -n --target-is-zero -t none -O raw disk.qcow2 /dev/zublk/tank/imported
vol snapshot tank/imported@copy
vol set snapdev=visible tank/imported
qemu-img convert -f raw -O qcow2 /dev/zublk/tank/imported@copy copy.qcow2
qemu-img compare -q disk.raw copy.qcow2
(($(vol get -Hp -o value referenced tank/imported) < 3 << 20)) || fail "the image's holes take space"

note "a volume grows under a mounted file system"
size() { blockdev --getsize64 "$(device tank/data)"; }
vol create -s -V 32M tank/data
mkfs.ext4 -q "$(device tank/data)"
mount -m "$(device tank/data)" mnt
cp disk.qcow2 mnt/
remark=$(says vol set volsize=64M tank/data)
expect_output '67108864 bytes' qemu-img info 'nbd+unix:///tank/data?socket=/run/zublk/tank/nbd.sock'
# Linux 6.16 brought the resizing of live devices.
if printf '6.16\n%s\n' "$(uname -r)" | sort -CV; then
  expect_equal "$(size)" $((64 << 20)) "the size in use"
  resize2fs "$(device tank/data)" &>resize.log
  head -c 40M /dev/zero >mnt/large
  umount mnt
else
  expect_output 'pool sync' echo "$remark"
  expect_equal "$(size)" $((32 << 20)) "the size in use"
  umount mnt
  pool sync tank
  expect_equal "$(size)" $((64 << 20)) "the size once idle"
fi
mount "$(device tank/data)" mnt
cmp disk.qcow2 mnt/disk.qcow2
umount mnt
pool export tank
audit tank
