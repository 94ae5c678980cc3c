#!/bin/bash
# OpenZFS imports what initialize, reguid and split have left, and both halves at once.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

guid() { pool get -Ho value guid "$1"; }

file_disks 96M a b c d
pool create -o ashift=12 tank mirror "$disks"/{a,b} mirror "$disks"/{c,d}
new_volume tank/v 8M
workload tank/v 40
snapshot tank/v@before

note "one initialization is done, and one is suspended"
pool initialize -w tank "$disks/a"
pool initialize -r 1M tank "$disks/c"
workload tank/v 20
pool initialize -s tank "$disks/c"

note "a new guid, and a split"
pool reguid -g 1234567 tank
workload tank/v 20
pool split tank half
for name in v v@before; do cp "$(model "tank/$name")" "$(model "half/$name")"; done
workload tank/v 20
pool export tank

note "OpenZFS has both"
for name in tank half; do
  audit "$name"
  openzfs import_pool "$name"
done
expect_equal "$(openzfs guid tank)" 1234567 "the guid"
expect_output '/a .*100% initialized, completed' zpool status -i tank
expect_output '/c .*% initialized, suspended' zpool status -i tank
zpool initialize -w tank "$disks/c"
openzfs verify_all
openzfs work_on_all 15
for name in tank half; do
  openzfs scrub_clean "$name"
  openzfs pool export "$name"
done

note "and so has zublk"
for name in tank half; do import_pool "$name"; done
expect_output '/c .*100% initialized, completed' pool status -i tank
verify_all
pool export -a
