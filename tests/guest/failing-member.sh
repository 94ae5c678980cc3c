#!/bin/bash
# A member on device-mapper fails and returns: the pool is suspended, cleared, or given up.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

is() { [[ $(pool list -H -o health tank) == "$1" ]]; }

mapped_disks 128M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/v 8M
workload tank/v 40

note "suspended and cleared"
unplug a
workload tank/v 40 &
client=$!
eventually is SUSPENDED
expect_output 'pool clear' pool status -x
expect_output '^zublk_pool_up.* 1$' zublk metrics
expect_refusal 'suspended' pool export tank
expect_refusal 'suspended' pool clear tank
kill -0 "$client"
plug a
pool clear tank
wait "$client"
is ONLINE
verify tank/v

note "given up, under a client that waits"
snapshot tank/v@flushed
unplug a
dd if=/dev/urandom of="$(device tank/v)" bs=64k count=4 oflag=direct conv=fsync status=none 2>/dev/null &
client=$!
eventually is SUSPENDED
pool export -f tank
if wait "$client"; then fail "a write that no member took was acknowledged"; fi
plug a
import_pool tank
roll_back tank/v@flushed
verify_all

note "-f gives up nothing while the pool works"
workload tank/v 40 --no-flush
pool export -f tank
[[ ! -e /run/zublk/tank ]] || fail "the export was not clean"
audit tank
import_pool tank
verify tank/v
pool export tank
dmsetup remove --retry member-a
