#!/bin/bash
# guest: --systemd
# A volume keeps its link when a partition would have the same, whichever came first. `isolate` leaves it.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

size_is() { [[ -b /dev/zublk/$1 && $(blockdev --getsize64 "/dev/zublk/$1") == $(($2 << 20)) ]]; }
expect_size() {
  udevadm trigger -w --subsystem-match=block --sysname-match='ublkb*'
  udevadm settle
  size_is "$@" || fail "$1 leads to $(readlink "/dev/zublk/$1")"
}

install_package
truncate -s 256M /var/lib/member
pool create tank /var/lib/member
vol create -s -V 32M tank/v
vol create -s -V 8M tank/v-part1
printf 'label: gpt\n,1M\n,2M\n,3M\n' | sfdisk -q "$(device tank/v)"
eventually size_is tank/v-part3 3
expect_size tank/v-part1 8

vol create -s -V 9M tank/v-part2
size_is tank/v-part2 9 || fail "a new volume lacks its link"
expect_size tank/v-part2 9
vol create -p -s -V 10M tank/v-part3/below
expect_size tank/v-part3/below 10

note "the partitions get their links back"
vol destroy tank/v-part1
vol rename tank/v-part2 tank/w
eventually size_is tank/v-part1 1
eventually size_is tank/v-part2 2
vol rename tank/w tank/v-part1
expect_size tank/v-part1 9
sfdisk -q --delete "$(device tank/v)"
expect_size tank/v-part1 9

systemctl isolate default.target
systemctl is-active -q zublk@tank
expect_size tank/v 32
pool export tank
