#!/bin/bash
# guest: --cpus 12 --memory 3G
# More CPUs than a device has queues, some offline or outside a cpuset, and 1,000 volumes.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

server() { cat /run/zublk/tank/pid; }
workers() { cat "/proc/$(server)"/task/*/comm | grep -c '^queue-'; }
from_every_cpu() {
  local folder
  for folder in /sys/devices/system/cpu/cpu[0-9]*; do
    if grep -qsx 0 "$folder/online"; then continue; fi
    (taskset -cp "${folder##*cpu}" "$BASHPID" >/dev/null && workloads=$RANDOM workload tank/v 4)
  done
  verify tank/v
}

file_disks 1G a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/v 4M
expect_equal "$(workers)" 12 "the queue threads"
queues=("/sys/block/$(basename "$(readlink "$(device tank/v)")")"/mq/*)
expect_equal "${#queues[@]}" 8 "the device's queues"
from_every_cpu

note "a CPU goes offline"
echo 0 >/sys/devices/system/cpu/cpu3/online
from_every_cpu
pool reload tank
expect_equal "$(workers)" 11 "the queue threads"
echo 1 >/sys/devices/system/cpu/cpu3/online
from_every_cpu

note "a cpuset with fewer CPUs than the device has queues"
mount -m -t cgroup2 none groups
echo +cpuset >groups/cgroup.subtree_control
mkdir groups/few
echo 5-6,9 >groups/few/cpuset.cpus
server >groups/few/cgroup.procs
from_every_cpu
pool reload tank
expect_equal "$(workers)" 3 "the queue threads"
from_every_cpu
pool export tank

note "1,000 volumes"
echo 1024 >/sys/module/ublk_drv/parameters/ublks_max
import_pool tank
# Snapshots are the quickest to make: 37 volumes with 26 each, and tank/v.
for number in {1..37}; do vol create -s -V 1M -o volmode=dev "tank/many$number"; done
for number in {1..26}; do vol snapshot tank/many{1..37}@"$number"; done
udevadm control --stop-exec-queue
vol set snapdev=visible tank
links=(/dev/zublk/tank/*)
expect_equal "${#links[@]}" 1000 "the devices"
memory=$(awk '$1 == "RssAnon:" { print int($2 / 1024) }' "/proc/$(server)/status")
mappings=$(wc -l <"/proc/$(server)/maps")
note "$memory MiB, $mappings mappings"
((memory < 512 && mappings < 16384)) || fail "that is too much"
cmp -n 1M "$(device tank/many37@26)" /dev/zero
verify tank/v
pool export tank
audit tank
