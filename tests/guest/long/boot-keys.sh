#!/bin/bash
# guest: --reboots --timeout 900
# At boot, keys come from a file, a credential and a question. A restart of the service needs none of them.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

state=/var/lib/guest-tests
disks=$state/members
phrase='correct horse battery'
echo >>"$state/boots"

if (($(wc -l <"$state/boots") == 1)); then
  install_package
  mkdir "$disks"
  file_disks 128M a
  pool create tank "$disks/a"
  echo "$phrase" >"$state/key"
  for name in file credential asked; do
    vol create -s -V 1M -o encryption=on -o keyformat=passphrase -o pbkdf2iters=100000 "tank/$name" <"$state/key"
    echo "$name" | dd of="$(device "tank/$name")" conv=fsync status=none
  done
  vol set "keylocation=file://$state/key" tank/file
  mkdir -p /etc/systemd/system/zublk@tank.service.d
  printf '[Service]\nLoadCredential=tank+credential:%s\n' "$state/key" >/etc/systemd/system/zublk@tank.service.d/keys.conf
  exit 194
fi

holds_its_name() { expect_equal "$(head -n 1 "$(device "tank/$1")")" "$1" "the first line"; }
is_asked() { grep -qs "passphrase for 'tank/asked'" /run/systemd/ask-password/ask.*; }

eventually systemctl is-active -q zublk@tank
for name in file credential; do holds_its_name "$name"; done
[[ ! -e /dev/zublk/tank/asked ]] || fail "a locked volume has a device"
eventually is_asked
printf %s "$phrase" | /lib/systemd/systemd-reply-password 1 "$(sed -n 's/^Socket=//p' /run/systemd/ask-password/ask.*)"
eventually test -b /dev/zublk/tank/asked

note "a restart and a crash"
rm "$state/key" /etc/systemd/system/zublk@tank.service.d/keys.conf
systemctl daemon-reload
exec 3<"$(device tank/asked)"
systemctl restart zublk@tank
end_server KILL tank
expect_equal "$(head -n 1 <&3)" asked "the first line"
exec 3<&-
eventually systemctl is-active -q zublk@tank
for name in file credential; do holds_its_name "$name"; done
expect_output 'core file size +0 +0' cat "/proc/$(</run/zublk/tank/pid)/limits"
expect_output 'VmLck:\s+[0-9]{5}' cat "/proc/$(</run/zublk/tank/pid)/status"
pool export tank
has_no_keys() { ! grep -q zublk: /proc/keys; }
eventually has_no_keys
