#!/bin/bash
# SIGTERM exports a pool whose volumes are busy, and loses nothing that was still in a page cache.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

files=/usr/lib/python3.11/email
file_disks 256M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/raw 4M
vol create -s -V 32M tank/parts
printf ',12M\n,\n' | sfdisk -q "$(device tank/parts)"
node=$(readlink -f "$(device tank/parts)")
for part in 1 2; do
  eventually test -b "${node}p$part"
  mkfs.ext4 -q "${node}p$part"
done

note "dirty pages: raw, under a mount, and under a mount that the server cannot see"
exec 3<"$(device tank/raw)"
head -c 4M /dev/urandom | tee "$(model tank/raw)" >"$(device tank/raw)"
mount -m "${node}p1" mnt
cp -a "$files" mnt/files
unshare --mount sh -c "mount -m ${node}p2 hidden && cp -a $files hidden/files && touch copied && exec sleep 600" &
container=$!
eventually test -e copied
end_server TERM tank
[[ ! -e /run/zublk/tank ]] || fail "the export was not clean: $(cat /run/zublk/tank/log)"
exec 3<&-
kill "$container"
wait "$container" || true
umount mnt

import_pool tank
verify tank/raw
node=$(readlink -f "$(device tank/parts)")
for part in 1 2; do
  mount "${node}p$part" mnt
  diff -r "$files" mnt/files
  umount mnt
done
pool export tank
audit tank
