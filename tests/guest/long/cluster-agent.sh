#!/bin/bash
# guest: --reboots
# packages: resource-agents
# Pacemaker's ZFS agent starts, monitors and stops a pool, and takes it over from a host that died.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

disks=/var/lib/guest-tests/disks models=/var/lib/guest-tests/models
declare -A statuses=([success]=0 [failure]=1 [misconfigured]=6 [stopped]=7)
# agent ACTION OUTCOME [VARIABLE=VALUE...]
agent() {
  local status=0 root=$STAGE/packages/usr/lib/ocf
  env OCF_ROOT="$root" OCF_RESOURCE_INSTANCE=storage OCF_RESKEY_pool=tank OCF_RESKEY_importargs="-d $disks" "${@:3}" \
    "$root/resource.d/heartbeat/ZFS" "$1" 2>agent.log || status=$?
  expect_equal "$status" "${statuses[$2]}" "the agent's $1 ($(<agent.log))"
}

if [[ ! -e $disks ]]; then
  install_stand_in
  note "installed"
  mkdir -p "$disks" "$models"
  file_disks 128M a b
  set_host_id() { printf '%b' "\\x0$1\\0\\0\\0" >/etc/hostid; }
  set_host_id 1
  zpool create -o ashift=12 -o cachefile=none tank mirror "$disks"/{a,b}
  new_volume tank/v 8M
  zpool export tank

  agent validate-all success
  agent validate-all misconfigured OCF_RESKEY_pool=other
  agent monitor stopped
  agent stop success
  for _ in 1 2; do agent start success; done
  agent monitor success
  [[ /dev/zvol/tank/v -ef $(device tank/v) ]] || fail "no /dev/zvol/tank/v"
  workload tank/v 30
  zpool offline -t tank "$disks/b"
  agent monitor success
  zpool online tank "$disks/b"

  note "as with OpenZFS, the volume's users have to stop first"
  exec 7</dev/zvol/tank/v
  agent stop failure
  agent monitor success
  exec 7<&-
  agent stop success
  agent monitor stopped

  note "the members of a host that has died with the pool imported"
  agent start success
  workload tank/v 30
  zpool sync tank
  cp -r --sparse=always "$disks" "$disks.dead"
  set_host_id 2
  exit 194
fi

note "the cluster, not the boot, imports the pool"
systemctl start zublk-import.service
agent monitor stopped
expect_equal "$(readlink /dev/zvol)" zublk "/dev/zvol"
mv "$disks.dead"/* "$disks"
agent start failure OCF_RESKEY_importforce=false
agent start success
verify tank/v
workload tank/v 30
agent stop success
audit tank

note "removal"
dpkg --remove zublk-zfs >/dev/null
[[ ! -L /dev/zvol && ! -e /usr/sbin/zfs ]] || fail "zublk-zfs has left its names behind"
