#!/bin/bash
# 200 volumes share the threads and buffers of one, and outlast a crash.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# io_uring's own helpers come and go.
threads() { grep -hvc '^iou-' <(cat "/proc/$(</run/zublk/tank/pid)"/task/*/comm); }
memory() { awk '$1 == "RssAnon:" { print int($2 / 1024) }' "/proc/$(</run/zublk/tank/pid)/status"; }
devices() { find /dev -maxdepth 1 -name 'ublkb*' | wc -l; }
# each write|check: one block of its own in every volume.
each() {
  python3 -S - "$1" /dev/zublk/tank/v* <<'PYTHON'
import os, sys
for path in sys.argv[2:]:
    device, block = os.open(path, os.O_RDWR), path.encode().ljust(1 << 14, b".")
    if sys.argv[1] == "write":
        os.pwrite(device, block, 0)
    assert os.pread(device, len(block), 0) == block, path
    os.close(device)
PYTHON
}

file_disks 512M a
pool create -o ashift=12 tank "$disks/a"
vol create -s -V 1G tank/v1
few_threads=$(threads)
for number in {2..200}; do vol create -s -V 1G "tank/v$number"; done
expect_equal "$(devices)" 200 "the devices"

note "all in use"
each write
note "$(threads) threads, $(memory) MiB"
(($(threads) <= few_threads + 2)) || fail "$(threads) threads, where one volume had $few_threads"
(($(memory) < 128)) || fail "the server takes $(memory) MiB"

note "a crash"
end_server KILL tank
import_pool tank
each check
note "an export"
pool export tank
audit tank
