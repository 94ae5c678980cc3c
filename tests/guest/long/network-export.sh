#!/bin/bash
# guest: --memory 4G
# A volume exported through nvmet takes writes, discards and flushes, across a reload and a crash.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"
# shellcheck source=tests/guest/lib/nvme.sh
source "$STAGE/guest/lib/nvme.sh"

remote_workload() { python3 -S "$library/workload.py" "$remote" "$(model tank/v)" "$SEED/remote/$1" 60; }

file_disks 256M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/v 16M
nvme_export vm 4420 "$(device tank/v)"
remote=$(nvme_connect vm 4420)
remote_workload 1 &
pool reload tank
wait $!
remote_workload 2 &
end_server KILL tank
import_pool tank
wait $!
dd if="$remote" iflag=direct bs=1M status=none | cmp - "$(model tank/v)"
nvme_disconnect vm
nvme_withdraw vm 4420
judge tank
