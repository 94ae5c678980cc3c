#!/bin/bash
# Mirrors of block devices serve ext4 and raw I/O, and OpenZFS sees the same bytes.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

loop_disks 256M a b c d
pool create -o ashift=12 tank mirror "$disks"/{a,b} mirror "$disks"/{c,d}
new_volume tank/raw 16M
new_volume tank/small 8M -b 4K -o compression=off -o checksum=sha256
work_on_all 200
verify_all

note "both queues at depth"
vol create -s -V 10G tank/vm
volume=$(device tank/vm)
expect_output '^/dev/ublkb[0-9]+$' readlink -f "$volume"
fio --name=queues --filename="$volume" --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite \
  --bsrange=512-32k --numjobs=2 --size=8M --offset_increment=8M --verify=crc32c --randseed="$SEED" --output=fio.log

note "ext4"
files=/usr/lib/python3.11/email
mkfs.ext4 -q "$volume"
mount -m "$volume" mnt
cp -a "$files" mnt/files
fstrim mnt
umount mnt

pool export tank
openzfs import_pool tank
zvol=$(openzfs device tank/vm)
e2fsck -fn "$zvol" &>fsck.log
mount -o ro "$zvol" mnt
diff -r "$files" mnt/files
umount mnt
openzfs pool export tank

import_pool tank
judge tank
