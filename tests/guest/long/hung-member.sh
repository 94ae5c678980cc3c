#!/bin/bash
# A member stops answering, with no error: status still answers, and export -f still ends.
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
