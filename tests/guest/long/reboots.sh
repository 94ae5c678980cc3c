#!/bin/bash
# guest: --reboots --timeout 1500 --disk 256M --disk 256M
# Five shutdowns with a busy file system on a volume: no hang, no I/O error, and a clean unmount each time.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

state=/var/lib/guest-tests
disks=/dev/disk/by-id
echo >>"$state/boots"
boot=$(wc -l <"$state/boots")
note "boot $boot"

if ((boot == 1)); then
  install_package
  pool create -o ashift=12 tank mirror "$disks"/virtio-disk{0,1}
  vol create -s -V 96M tank/fs
  mkfs.ext4 -q "$(device tank/fs)"
  echo '/dev/zublk/tank/fs /data ext4 nofail,x-systemd.requires=zublk@tank.service 0 0' >>/etc/fstab
  systemctl daemon-reload
  systemctl start data.mount
else
  eventually mountpoint -q /data
  (cd /data && cksum kept-*) | diff "$state/sums" -
  if { journalctl --no-pager -b -1 && dmesg; } |
    grep -E 'I/O error|EXT4-fs (error|\(ublk.*recovery)|Failed unmounting (/data|data)|timed out\. Killing'; then
    fail "shutdown $((boot - 1)) was not clean"
  fi
fi

if ((boot <= 5)); then
  # Left in the page cache, for the shutdown to write.
  head -c 2M /usr/bin/python3 | cat - "$state/boots" >"/data/kept-$boot"
  (cd /data && cksum kept-*) >"$state/sums"
  rm -f /data/busy
  systemd-run --quiet -p RequiresMountsFor=/data \
    sh -c 'while dd if=/usr/bin/python3 of=/data/busy bs=64k conv=fsync status=none; do :; done'
  eventually test -s /data/busy
  exit 194
fi

systemctl stop data.mount
e2fsck -fn "$(device tank/fs)" &>fsck.log
pool export tank
audit tank
