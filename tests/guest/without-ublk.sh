#!/bin/bash
# Missing rights and a missing module each get their own message, and the pool is served over NBD.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

as_nobody() { setpriv --reuid=nobody --regid=nogroup --clear-groups env ZUBLK_RUN_DIR="$PWD/nobody/run" "$@"; }

file_disks 96M a
pool create tank "$disks/a"
vol create -s -V 8M tank/first
pool export tank

note "no rights"
install -d -o nobody nobody
as_nobody truncate -s 96M nobody/a
message=$(
  says as_nobody zublk pool create mine "$PWD/nobody/a"
  says as_nobody zublk vol create -s -V 8M mine/v
)
expect_output 'root|[Pp]ermission' echo "$message"
expect_output '"virtual-size": 8388608' \
  qemu-img info --output=json "nbd+unix:///mine/v?socket=$PWD/nobody/run/mine/nbd.sock"
as_nobody zublk pool export mine

note "no module"
modprobe -r ublk_drv
echo 'install ublk_drv /bin/false' >/etc/modprobe.d/no-ublk.conf
expect_output 'ublk_drv' says import_pool tank
expect_output '"virtual-size": 8388608' \
  qemu-img info --output=json 'nbd+unix:///tank/first?socket=/run/zublk/tank/nbd.sock'
pool export tank
rm /etc/modprobe.d/no-ublk.conf
modprobe ublk_drv
