#!/bin/bash
# Staged writes outlast kill -9 and a reload, snapshots hold them, and OpenZFS accepts the result.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe dm-delay
mapped_disks 256M a b c
for name in a b c; do sed 's/linear\(.*\)/delay\1 2/' "$name.table" | remap "$name"; done
pool create -o ashift=12 tank raidz "$disks"/{a,b,c}
new_volume tank/v 16M
exec 3<"$(device tank/v)"

stage() {
  local before
  before=$(metric staging_written_bytes_total tank)
  workload tank/v 60 --no-flush
  (($(metric staging_written_bytes_total tank) > before)) || fail "no write was staged"
}

stage
end_server KILL tank
import_pool tank 3<&-
verify tank/v
stage
zublk pool reload tank
verify tank/v
stage
snapshot tank/v@staged
stage
exec 3<&-
judge tank
