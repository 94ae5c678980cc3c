#!/bin/bash
# Each side keeps up the other's mappings, and OpenZFS lives with what only zublk can remove.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

entries() { zublk inspect mapping -p -d "$disks" tank | awk '$1 == "vdev" { sum += $3 } END { print sum }'; }
is_condensing() { zdb -e -p "$disks" -dd tank | grep '^Condensing indirect vdev' >/dev/null; }

note "OpenZFS leaves split blocks, remap deadlists and half a condensing"
file_disks 256M a b c s
openzfs pool create -o ashift=12 tank "$disks"/{a,b,c} special "$disks/s"
openzfs new_volume tank/v 16M
openzfs fill tank/v
openzfs new_volume tank/w 8M
openzfs fill tank/w
openzfs snapshot tank/w@old
tune zfs_remove_max_segment 45056
openzfs pool remove -w tank "$disks/a"
openzfs workload tank/w 30
openzfs pool sync tank
tune zfs_condense_min_mapping_bytes 0
tune zfs_condense_indirect_commit_entry_delay_ms 1000
openzfs fill tank/v
openzfs pool sync tank
sleep 3
openzfs pool export tank
tune_back
is_condensing || fail "OpenZFS has left no condensing under way"
before=$(entries)

note "zublk finishes it, and adds two vdevs to the chain"
import_pool tank
workload tank/w 30
snapshot tank/w@new
destroy tank/w@old
pool remove -w tank "$disks"/{b,s}
rm "$disks"/{a,b,s}
judge tank
if is_condensing; then fail "the condensing has not ended"; fi

note "a rewrite frees the entries"
import_pool tank
destroy tank/w@new
vol rewrite tank/v
vol rewrite tank/w
judge tank
(($(entries) < before / 2)) || fail "$(entries) entries are left of $before"

note "OpenZFS writes beside half an evacuation from a raidz pool"
rm "$disks"/* "$(model tank/v)" "$(model tank/w)"
file_disks 256M a b c oops
openzfs pool create -o ashift=12 tank raidz1 "$disks"/{a,b,c}
openzfs pool add -f tank "$disks/oops"
openzfs vol create tank/empty
openzfs new_volume tank/v 24M
openzfs fill tank/v
openzfs pool export tank
import_pool tank
vol snapshot tank/v@pin
expect_refusal 'tank/v@pin' pool remove tank "$disks/oops"
vol destroy tank/v@pin
pool remove --rate 256K tank "$disks/oops"
workload tank/v 30
expect_output 'Evacuation of .*oops in progress' pool status tank
pool export tank
audit tank
openzfs import_pool tank
openzfs workload tank/v 30
openzfs pool export tank
import_pool tank
pool wait -t remove tank
expect_output 'Removal of vdev 1 copied' pool status tank
rm "$disks/oops"
judge tank
