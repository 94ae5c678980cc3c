#!/bin/bash
# Each engine serves the other's dRAID, and reads what the other has rebuilt onto a distributed spare.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# spare MEMBER SPARE: the member is gone for good.
spare() {
  pool offline tank "$disks/$1"
  pool replace -s -w tank "$disks/$1" "$2"
  pool wait -t scrub tank
  expect_output 'scrub repaired 0B .* with 0 errors' pool status tank
  pool export tank
  rm "${disks:?}/$1"
}

note "OpenZFS takes a dRAID that zublk made"
file_disks 128M a b c d e f g
pool create -o ashift=12 tank draid1:3d:2s "$disks"/{a,b,c,d,e,f,g}
new_volume tank/v 16M
fill tank/v
new_volume tank/large 8M -b 128K
workload tank/large 60
pool trim -w tank
judge tank

note "each rebuilds a member onto a spare"
import_pool tank
spare c draid1-0-0
openzfs import_pool tank
openzfs verify_all
openzfs work_on_all 25
openzfs spare e draid1-0-1
import_pool tank
verify_all
work_on_all 25
pool export tank
audit tank

note "both read it without a third member"
mv "$disks/a" away
import_pool -o readonly=on tank
verify_all
pool export tank
openzfs import_pool -o readonly=on tank
openzfs verify_all
openzfs pool export tank
mv away "$disks/a"

note "new disks free the spares"
file_disks 128M h i
import_pool tank
pool replace -s -w tank "$disks/c" "$disks/h"
pool replace -w tank "$disks/e" "$disks/i"
pool wait tank
expect_equal "$(pool status tank | grep -c 'draid1-0-. .*AVAIL')" 2 "the free spares"
judge tank
