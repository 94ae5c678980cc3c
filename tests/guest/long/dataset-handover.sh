#!/bin/bash
# Case-insensitive datasets, unfinished receives and rollbacks after a removal are as OpenZFS expects them.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe zfs
put() { dd if=/dev/urandom of="/dev/zublk/$1" bs=64K seek="$2" count=4 oflag=direct conv=fsync status=none; }
snapshots() { zfs list -H -t snapshot -o name -r "$1" | xargs; }

file_disks 192M a b
pool create -m none tank "$disks"/{a,b}
for name in tank/v{1..5}; do
  vol create -s -V 4M "$name"
  put "$name" 0
  vol snapshot "$name@a"
  put "$name" 2
  vol snapshot "$name@b"
done
pool export tank

note "OpenZFS leaves two receives unfinished"
openzfs import_pool tank
for number in {1..5}; do zfs send -i @a "tank/v$number@b" >"increment$number"; done
zfs send tank/v1@a >full
zfs create -o casesensitivity=insensitive tank/smb
zfs snapshot tank/smb@daily
zfs snapshot tank/smb@other
zfs create -o mountpoint=/tmp/files tank/files
head -c 300K /dev/urandom | tee kept >/tmp/files/kept
zfs snapshot tank/files@a
head -c 300K /dev/urandom >/tmp/files/kept
zfs snapshot tank/files@b
mv /tmp/files/kept /tmp/files/moved
zfs create tank/group
zfs recv tank/group/old <full
head -c 200000 full | zfs recv -s tank/group/new 2>/dev/null || true
head -c 200000 increment1 | zfs recv -s tank/group/old 2>/dev/null || true
udevadm settle
openzfs pool export tank

note "zublk works around them"
import_pool tank
vol snapshot -r tank/group@zublk
vol destroy tank/group/old@zublk
expect_refusal 'partly received' vol snapshot tank/group/new@zublk
expect_refusal 'exists already' vol snapshot tank/smb@Daily
expect_refusal 'exists already' vol rename tank/smb@other tank/smb@DAILY
vol rename tank/smb@OTHER tank/smb@weekly
pool remove -w tank "$disks/a"
vol rollback -r tank/files@a
for name in tank/v{1..5}; do
  vol rollback -r "$name@a"
  vol set volsize=4M "$name"
done
pool export tank
import_pool --rebuild-space-maps tank
pool export tank
audit tank

note "OpenZFS goes on"
openzfs import_pool tank
zfs mount -a
cmp kept /tmp/files/kept
expect_equal "$(ls /tmp/files)" kept "the files after the rollback"
for number in {1..5}; do zfs recv "tank/v$number" <"increment$number"; done
expect_equal "$(snapshots tank/smb)" "tank/smb@daily tank/smb@weekly" "the case-insensitive snapshots"
for name in tank/group/{new,old}; do
  zfs send -t "$(zfs get -H -o value receive_resume_token "$name")" | zfs recv -s "$name"
done
expect_equal "$(snapshots tank/group)" "tank/group@zublk tank/group/new@a tank/group/old@a tank/group/old@b" "the received snapshots"
udevadm settle
openzfs pool export tank
audit tank
