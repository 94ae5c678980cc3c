#!/bin/bash
# guest: --recent-kernel
# What Linux 6.12 lacks, growing a device that is in use above all, and recovery on a newer driver.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

note "Linux $(uname -r)"
printf '%s\n' 6.16 "$(uname -r)" | sort -CV || fail "this kernel is not recent"
files=/usr/lib/python3.11/email
file_disks 512M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/raw 8M
vol create -s -V 32M tank/fs
node=$(readlink "$(device tank/fs)")
mkfs.ext4 -q "$node"
mount -m "$node" mnt
cp -a "$files" mnt/before

grow() {
  expect_equal "$(says vol set volsize="$1M" tank/fs)" '' "the remarks"
  expect_equal "$(readlink "$(device tank/fs)") $(blockdev --getsize64 "$node")" "$node $(($1 << 20))" "the device"
  resize2fs "$node" &>resize.log
}
note "growing under a mount"
grow 96
head -c 48M /dev/urandom | tee large >mnt/large

note "a reload and a crash, with every tag in use"
fio --name=deep --filename="$(device tank/raw)" --direct=1 --ioengine=libaio --iodepth=256 --rw=randread \
  --time_based --runtime=20 --output=fio.out &
workload tank/raw 20
pool reload tank
workload tank/raw 20 --no-flush
end_server KILL tank
import_pool tank
wait $!
verify tank/raw
grow 128

note "an idle pool waits for no I/O"
sync
is_idle() { grep -qx 'procs_blocked 0' /proc/stat; }
eventually is_idle
umount mnt
e2fsck -fn "$node" &>fsck.log
mount "$node" mnt
diff -r "$files" mnt/before
cmp large mnt/large
umount mnt
pool export tank
audit tank
