#!/bin/bash
# guest: --systemd
# What the package does for the host: links, guests' disks left alone, the scrub unit and the watchdog.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

install_package
systemd-analyze verify --man=no zublk-scrub@my-pool.{service,timer} zublk-import.service zublk-recover@my-pool.service
mkdir -p /run/systemd/system/zublk@.service.d
printf '[Service]\nWatchdogSec=15\nWatchdogSignal=SIGKILL\n' >/run/systemd/system/zublk@.service.d/test.conf
systemctl daemon-reload
disks=/var/lib/members
mkdir "$disks"
file_disks 256M a
pool create -o ashift=12 my-pool "$disks/a"

note "links follow a rename under a mount"
vol create -s -V 32M my-pool/old
mkfs.ext4 -q "$(device my-pool/old)"
uuid=/dev/disk/by-uuid/$(blkid -o value -s UUID "$(device my-pool/old)")
eventually test "$uuid" -ef /dev/zublk/my-pool/old
mount -m "$uuid" mnt
vol rename my-pool/old my-pool/fs
[[ $uuid -ef /dev/zublk/my-pool/fs && ! -e /dev/zublk/my-pool/old ]] || fail "the link kept the old name"
expect_refusal 'in use|busy' vol set volmode=none my-pool/fs

note "the watchdog replaces a server that has stopped"
stopped=$(</run/zublk/my-pool/pid)
kill -STOP "$stopped"
cp /usr/bin/python3 mnt
sync -f mnt
has_ended "$stopped" || fail "a stopped server took a write"
umount mnt

note "volmode"
eventually systemctl is-active -q zublk@my-pool
udevadm settle
vol set volmode=none my-pool/fs
[[ ! -e /dev/zublk/my-pool/fs ]] || fail "a hidden volume has a link"
vol inherit volmode my-pool/fs
e2fsck -fn "$(device my-pool/fs)" &>fsck.log

note "LVM inside a volume is not activated, as it is on a loop device"
truncate -s 32M lvm.img
loop=$(losetup --find --show lvm.img)
vgcreate -qq inner "$loop"
lvcreate -qq -an -Zn -L 4M -n root inner 2>/dev/null
udevadm trigger -w -c add "$loop"
eventually test -b /dev/inner/root
vgchange -qq -an inner
losetup -d "$loop"
rm -rf /run/lvm/{pvs,vgs}_online/*
vol create -s -V 32M my-pool/guest
dd if=lvm.img of="$(device my-pool/guest)" bs=1M conv=fsync status=none
udevadm trigger -w -c add "$(device my-pool/guest)"
expect_output '^ZUBLK_CONTENTS=LVM2_member' udevadm info -q property "$(device my-pool/guest)"
expect_equal "$(find /run/lvm -path '*_online/*')" '' "what LVM has taken up"
[[ ! -e /dev/inner ]] || fail "the host activated a guest's volume group"

note "the scrub unit"
systemctl start zublk-scrub@my-pool.service
has_scrubbed() { pool status my-pool | grep 'scrub repaired 0B' >/dev/null; }
eventually has_scrubbed

note "another user is turned away, even where the files would let them in"
chmod a+x /run/zublk /run/zublk/my-pool
chmod a+rw /run/zublk/my-pool/control.sock
greeting_for() {
  python3 - "$1" <<'PYTHON'
import os, socket, sys
os.setuid(int(sys.argv[1]))
client = socket.socket(socket.AF_UNIX)
client.connect("/run/zublk/my-pool/control.sock")
try:
    client.sendall(b'\7\0\0\0"Greet"')
    print("answered" if client.recv(1) else "none")
except ConnectionError:
    print("none")
PYTHON
}
expect_equal "$(greeting_for 0)" answered "root's greeting"
expect_equal "$(greeting_for 65534)" none "another user's greeting"

udevadm settle
pool export my-pool
audit my-pool
