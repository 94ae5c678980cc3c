#!/bin/bash
# guest: --memory 4G
# A mirror on NVMe over TCP outlasts lost links under load, and fails over to a second host.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"
# shellcheck source=tests/guest/lib/nvme.sh
source "$STAGE/guest/lib/nvme.sh"

declare -A ports=([first-a]=4421 [first-b]=4422 [second-a]=4423 [second-b]=4424)
host=first

# Each host has its own id, run directory and paths to the disks.
zublk() {
  # shellcheck disable=SC2016
  ZUBLK_RUN_DIR=/run/$host unshare --mount bash -c 'mount --bind "$0" /etc/hostid && exec zublk "$@"' "$host.id" "$@"
}
connect() { ln -sfn "$(nvme_connect "$1" "${ports[$1]}" "${2-}")" "${1/-//}"; }
links() {
  local name
  for name in "${@:2}"; do "link_$1" "$name" "${ports[$name]}"; done
}
# Runs the workload until `stop_load`.
start_load() {
  rm -f stop
  until [[ -e stop ]]; do workloads=$RANDOM workload tank/v 10; done &
  load=$!
}
stop_load() { touch stop; wait "$load"; }

touch /etc/hostid
printf 1111 >first.id
printf 2222 >second.id
mkdir first second
file_disks 192M a b
for name in "${!ports[@]}"; do nvme_export "$name" "${ports[$name]}" "$(losetup --find --show "$disks/${name#*-}")"; done
connect first-a ,fast_io_fail_tmo=4
connect first-b ,fast_io_fail_tmo=4
pool create -o ashift=12 -o multihost=on tank mirror "$PWD"/first/{a,b}
new_volume tank/v 8M

note "a link drops for a moment"
start_load
links down first-a
sleep 1
links up first-a
stop_load
verify tank/v

note "a link stays down until its requests fail"
start_load
links down first-b
eventually health_is tank DEGRADED
links up first-b
eventually pool online tank "$PWD/first/b"
eventually health_is tank ONLINE
stop_load
pool wait -t resilver tank

note "both links drop"
start_load
links down first-{a,b}
eventually health_is tank SUSPENDED
links up first-{a,b}
eventually pool clear tank
stop_load
eventually health_is tank ONLINE
pool wait -t resilver tank
verify tank/v

connect second-a
connect second-b
host=second expect_refusal 'imported on' pool import -f -d second tank
note "the first host is cut off, and the second takes over"
workload tank/v 30
links down first-{a,b}
eventually health_is tank SUSPENDED
host=second pool import -f -d second tank
verify tank/v
workload tank/v 30
links up first-{a,b}
is_refused() { [[ $(says pool clear tank) == *'another host has taken'* ]]; }
eventually is_refused
pool export -f tank
host=second
# Both hosts share one /dev here, so that export has removed the second host's link.
pool reload tank
verify tank/v
pool clear tank
scrub_clean tank
pool export tank
for name in "${!ports[@]}"; do
  nvme_disconnect "$name"
  nvme_withdraw "$name" "${ports[$name]}"
done
audit tank
