#!/bin/bash
# guest: --memory 512M --disk 3G
# 2 GiB of buffered writes finish in 512 MiB: reclaim never waits for a server that waits for memory.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

disks=/dev/disk/by-id
# Incompressible, and the same each time.
stream() { for _ in {1..256}; do cat noise; done; }
python3 -c "import random, sys; sys.stdout.buffer.write(random.Random($SEED).randbytes(8 << 20))" >noise

pool create -o ashift=12 tank "$disks/virtio-disk0"
server=$(</run/zublk/tank/pid)
vol create -s -V 2560M tank/fs
mkfs.ext4 -q "$(device tank/fs)"
mount -m "$(device tank/fs)" mnt
note "writing"
stream >mnt/large
umount mnt
note "reading"
mount "$(device tank/fs)" mnt
stream | cmp - mnt/large
umount mnt
expect_equal "$(</run/zublk/tank/pid)" "$server" "the server"
if dmesg | grep 'Out of memory'; then fail "the kernel ran out of memory"; fi
pool export tank
