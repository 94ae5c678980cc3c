#!/bin/bash
# Snapshots, clones, rollback and promotion keep their data, and their space is counted as zfs counts it.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

space() { vol list -Hp -t all -r -o name,used,refer,usedbysnapshots,usedbydataset,volsize tank | grep / | sort; }

file_disks 256M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/base 8M
for name in one two three; do
  workload tank/base 50 --no-flush
  snapshot "tank/base@$name"
done
clone tank/base@two tank/copy
work_on_all 50
roll_back tank/base@three
expect_refusal 'tank/copy' vol destroy tank/base@two
destroy tank/base@one
vol promote tank/copy
mv "$(model tank/base@two)" "$(model tank/copy@two)"
work_on_all 50
judge tank

note "both count the same"
import_pool -o readonly=on tank
space >ours
pool export tank
openzfs import_pool tank
openzfs space | diff ours -
expect_equal "$(wc -l <ours)" 4 "the number of volumes and snapshots"

# Each destroy moves figures by what the deadlists say, so a wrong one leaves a remainder.
note "OpenZFS destroys everything"
openzfs vol destroy -R tank/copy
openzfs pool wait -t free tank
expect_equal "$(zpool get -Hp -o value leaked tank)" 0 "leaked bytes"
openzfs pool export tank
audit tank
