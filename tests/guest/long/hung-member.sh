#!/bin/bash
# A member stops answering, with no error: status still answers, and export -f still ends.
# A side of a mirror is faulted instead, and is resilvered when it is back.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

mapped_disks 128M a
pool create -o ashift=12 tank "$disks/a"
server=$(</run/zublk/tank/pid)
new_volume tank/v 8M
workload tank/v 40
snapshot tank/v@flushed

dmsetup suspend --nolockfs member-a
dd if=/dev/urandom of="$(device tank/v)" bs=64k count=4 oflag=direct conv=fsync status=none 2>/dev/null &
client=$!
sleep 2
expect_output 'state: ONLINE' timeout 20 zublk pool status tank
timeout 120 zublk pool export -f tank
if wait "$client"; then fail "a write that no member took was acknowledged"; fi

dmsetup resume member-a
eventually has_ended "$server"
import_pool tank
roll_back tank/v@flushed
verify_all
pool export tank
audit tank
dmsetup remove --retry member-a

note "a mirror goes on without a hung side"
rm -f "$disks"/* "$(model tank/v)"*
mapped_disks 128M b c
pool create -o ashift=12 tank mirror "$disks"/{b,c}
new_volume tank/v 8M
workload tank/v 40
dmsetup suspend --nolockfs member-b
workload tank/v 40
timeout 120 zublk pool sync tank
expect_output 'FAULTED.*does not answer' pool status tank
expect_refusal 'has yet to answer' pool online tank "$disks/b"
dmsetup resume member-b
eventually zublk pool online tank "$disks/b"
pool wait tank
pool detach tank "$disks/c"
verify_all
pool export tank
dmsetup remove --retry member-b member-c
