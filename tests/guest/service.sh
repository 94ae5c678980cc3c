#!/bin/bash
# guest: --systemd
# The package runs a pool as a service that outlasts a crash and an upgrade, and stops after its mounts.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

files=/usr/lib/python3.11/email
server() { systemctl show -P MainPID zublk@tank; }

install_package
systemd-analyze verify --man=no zublk@tank.service
expect_output 'man1/zublk.1.gz|man8/zublk.8.gz' dpkg -L zublk
expect_output 'completions/zublk$' dpkg -L zublk

disks=/var/lib/members
mkdir "$disks"
file_disks 256M a b
pool create -o ashift=12 tank mirror "$disks"/{a,b}
expect_equal "$(server)" "$(</run/zublk/tank/pid)" "the service's process"
vol create -s -V 64M tank/fs
mkfs.ext4 -q -L on-a-volume "$(device tank/fs)"
eventually test /dev/disk/by-label/on-a-volume -ef /dev/zublk/tank/fs
echo '/dev/zublk/tank/fs /data ext4 x-systemd.requires=zublk@tank.service 0 0' >>/etc/fstab
systemctl daemon-reload
systemctl start data.mount
cp -a "$files" /data/before

note "a crash"
crashed=$(server)
kill -KILL "$crashed"
cp -a "$files" /data/after
sync -f /data
[[ $(server) != "$crashed" ]] || fail "the server was not replaced"

note "an upgrade"
running=$(server)
install_package
expect_equal "$(server)" "$running" "the server after an upgrade"

note "a stop and a start"
systemctl stop zublk@tank
if mountpoint -q /data; then fail "/data outlived its pool"; fi
systemctl start data.mount
diff -r "$files" /data/before
diff -r "$files" /data/after
systemctl stop data.mount
judge tank
dpkg --purge zublk >/dev/null
expect_equal "$(find /etc/systemd -name 'zublk*')" '' "what a purge leaves"
