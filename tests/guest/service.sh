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
mount -m -t tmpfs members "$disks"
file_disks 256M a
mapped_disks 256M b
pool create -o ashift=12 tank mirror "$disks"/{a,b}
expect_equal "$(server)" "$(</run/zublk/tank/pid)" "the service's process"
expect_output 'var-lib-members.mount' systemctl show -P After zublk@tank
vol create -s -V 64M -o zublk:owner=nobody tank/fs
mkfs.ext4 -q -L on-a-volume "$(device tank/fs)"
eventually test /dev/disk/by-label/on-a-volume -ef /dev/zublk/tank/fs
expect_equal "$(stat -Lc %U /dev/zublk/tank/fs)" nobody "the volume's owner"
echo '/dev/zublk/tank/fs /data ext4 x-systemd.requires=zublk@tank.service 0 0' >>/etc/fstab
systemctl daemon-reload
systemctl start data.mount
cp -a "$files" /data/before

note "a crash under an idle mount"
mounted=$(systemctl show -P InvocationID data.mount)
crashed=$(server)
kill -KILL "$crashed"
is_replaced() { systemctl is-active -q zublk@tank && [[ $(server) != "$crashed" ]]; }
eventually is_replaced
expect_equal "$(systemctl show -P InvocationID data.mount)" "$mounted" "the mount"
cp -a "$files" /data/after

note "a crash, and members that cannot be opened at first"
crashed=$(server)
mv "$disks"/{a,away}
unplug b
kill -KILL "$crashed"
retries() { journalctl -u zublk@tank -p err | grep 'will try again' >/dev/null; }
eventually retries
mv "$disks"/{away,a}
plug b
date >/data/again
sync -f /data

note "udev brings a member back"
is() { [[ $(pool list -H -o health tank) == "$1" ]]; }
eventually is ONLINE
unplug b
date >/data/degraded
sync -f /data
eventually is DEGRADED
plug b
eventually is ONLINE
pool wait -t resilver tank
pool clear tank

note "a name with a dash, a dot, a colon and a space"
odd='my-pool.a:b c'
truncate -s 64M /var/lib/odd
pool create "$odd" /var/lib/odd
vol create -s -V 8M "$odd/v m"
expect_equal "$(systemctl show -P MainPID 'zublk@my-pool.a:b\x20c')" "$(<"/run/zublk/$odd/pid")" "its service"
echo , | sfdisk -q "$(device "$odd/v m")"
eventually test -b '/dev/zublk/my-pool.a:b\x20c/v\x20m-part1'
pool destroy "$odd"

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
pool export tank
audit tank
dpkg --purge zublk >/dev/null
expect_equal "$(find /etc/systemd -name 'zublk*')" '' "what a purge leaves"
