#!/bin/bash
# After kill -9 the same devices resume with every acknowledged write, under a mounted file system too.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

crash() {
  end_server KILL tank
  import_pool tank "$@"
}

file_disks 256M a b
pool create -o ashift=12 tank mirror "$disks"/{a,b}
new_volume tank/raw 16M
node=$(readlink -f "$(device tank/raw)")

note "writes that were never flushed"
exec 3<"$node"
for _ in 1 2; do
  workload tank/raw 100 --no-flush
  crash
  verify tank/raw
done
exec 3<&-
expect_equal "$(readlink -f "$(device tank/raw)")" "$node" "the volume's device"

# A deleted device has no size, so a read of it ends at once with no error.
resumes() {
  local bytes
  bytes=$(dd bs=512 count=1 iflag=direct status=none <&3 2>/dev/null | wc -c) || true
  if ((bytes == 512)); then echo yes; else echo no; fi
}

note "a read-only import resumes only a read-only server's devices"
workload tank/raw 20 --no-flush
end_server KILL tank
expect_refusal 'writable import' import_pool -o readonly=on tank
expect_output 'tank/raw' zublk device list
import_pool tank
pool export tank
import_pool -o readonly=on tank
exec 3<"$(device tank/raw)"
crash -o readonly=on 3<&-
expect_equal "$(resumes)" yes "a reader's device under a read-only import"
crash 3<&-
expect_equal "$(resumes)" no "a reader's device under a writable import"
exec 3<&- 3<"$(device tank/raw)"
end_server KILL tank
rm /run/zublk/tank/journal
import_pool -o readonly=on tank 3<&-
expect_equal "$(resumes)" no "a writer's device under a read-only import"
exec 3<&-
pool export tank
import_pool tank
verify tank/raw

note "a device that is given up"
exec 3<"$(device tank/raw)"
end_server KILL tank
zublk device delete "$(readlink -f /dev/zublk/tank/raw)" 3<&-
expect_equal "$(resumes)" no "a deleted device"
exec 3<&-
import_pool tank
verify tank/raw

note "under ext4"
vol create -s -V 128M tank/fs
mkfs.ext4 -q "$(device tank/fs)"
mount -m -o errors=remount-ro "$(device tank/fs)" mnt
(
  pass=0
  until [[ -e stop ]]; do
    fio --name=busy --directory=mnt --size=4M --direct=1 --ioengine=libaio --iodepth=128 --rw=randwrite --bs=4k \
      --verify=crc32c --randseed=$((SEED + ++pass)) --output=fio.log
  done
) &
client=$!
writing() { awk '{ exit !$2 }' "/sys/block/$(basename "$(readlink -f /dev/zublk/tank/fs)")/inflight"; }
for _ in 1 2 3; do
  eventually writing
  crash
done
touch stop
wait "$client"
umount mnt
e2fsck -fn "$(device tank/fs)" &>fsck.log
judge tank
