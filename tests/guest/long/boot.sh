#!/bin/bash
# guest: --reboots --timeout 1500
# With no fstab line, a pool comes back by itself, waits for a late member, and outlasts a mount at shutdown.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

state=/var/lib/guest-tests
disks=$state/members
echo >>"$state/boots"
boot=$(wc -l <"$state/boots")

is_waiting() { [[ $(systemctl show -P StatusText zublk@tank) == 'waiting for members' ]]; }

if ((boot == 1)); then
  install_package
  mkdir "$disks"
  file_disks 256M a b
  pool create -o ashift=12 tank mirror "$disks"/{a,b}
  vol create -s -V 96M tank/fs
  mkfs.ext4 -q "$(device tank/fs)"
else
  note "boot $boot: a member is missing"
  eventually is_waiting
  if ((boot == 2)); then mv "$state/away" "$disks/b"; fi
  eventually systemctl is-active -q zublk@tank
  health=(- - ONLINE DEGRADED)
  expect_equal "$(pool list -H -o health tank)" "${health[boot]}" "the pool's health"
fi

mount -m "$(device tank/fs)" /data
if ((boot > 1)); then
  cmp /data/kept "$state/kept"
  if { journalctl --no-pager -b -1 && dmesg; } |
    grep -E 'I/O error|EXT4-fs (error|\(ublk.*recovery)|timed out\. Killing'; then
    fail "shutdown $((boot - 1)) was not clean"
  fi
fi

if ((boot < 3)); then
  # Nothing orders this unit or the mount before the pool, and it writes after the pool is told to stop.
  head -c 1M /usr/bin/python3 | cat - "$state/boots" >"$state/kept"
  systemd-run --quiet -p RequiresMountsFor=/data -p "ExecStop=/bin/sh -c 'sleep 8; cp $state/kept /data/kept'" sleep 1h
  mv "$disks/b" "$state/away"
  exit 194
fi

umount /data
mv "$state/away" "$disks/b"
pool online tank b
pool wait -t resilver tank
pool export tank
audit tank
