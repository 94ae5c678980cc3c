#!/bin/bash
# guest: --systemd
# installs: sanoid zfs-auto-snapshot
# Debian's sanoid and zfs-auto-snapshot take snapshots of a volume in use, and prune them.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# matching PATTERN: the names of such snapshots, oldest first.
matching() { zfs list -H -t snapshot -o name -s creation | grep -- "$1" || true; }
an_hour_passes() { date -s '+1 hour' >/dev/null; }
# keep_model SNAPSHOT: which has just been taken.
keep_model() { cp "$(model "${1%@*}")" "$(model "$1")"; }

install_stand_in
note "installed"
# The test runs their jobs itself, on a clock that jumps.
systemctl stop sanoid.timer cron
file_disks 256M a b
zpool create -o ashift=12 tank mirror "$disks"/{a,b}
zfs create tank/vms
new_volume tank/vms/v 8M
zfs create -s -V 4M -o com.sun:auto-snapshot=false tank/scratch
exec 7</dev/zvol/tank/vms/v

note "sanoid"
mkdir -p /etc/sanoid
printf '%s\n' '[tank/vms]' 'recursive = yes' 'hourly = 2' 'daily = 0' 'monthly = 0' 'daily_warn = 0' 'daily_crit = 0' \
  'monthly_warn = 0' 'monthly_crit = 0' >/etc/sanoid/sanoid.conf
taken=()
for round in 1 2 3 4; do
  an_hour_passes
  workload tank/vms/v 10
  systemctl start sanoid.service sanoid-prune.service
  taken+=("$(matching tank/vms/v@autosnap | tail -n 1)")
  keep_model "${taken[-1]}"
done
date -s '+1 minute' >/dev/null
systemctl start sanoid-prune.service
expect_equal "$(matching tank/vms/v@ | xargs)" "${taken[*]:2}" "sanoid's snapshots"
expect_equal "$(matching tank/vms@ | wc -l) $(matching tank/scratch@ | wc -l)" '2 0' "the other datasets' snapshots"
verify "${taken[2]}"
expect_output '^OK' sanoid --monitor-snapshots
expect_output '^OK ZPOOL tank : ONLINE' sanoid --monitor-health
expect_output '^OK ZPOOL tank' sanoid --monitor-capacity
zpool offline tank "$disks/b"
expect_refusal 'ZPOOL tank : DEGRADED' sanoid --monitor-health
zpool online tank "$disks/b"

note "zfs-auto-snapshot"
taken=()
for round in 1 2 3 4; do
  an_hour_passes
  workload tank/vms/v 10
  zfs-auto-snapshot --quiet --label=hourly --keep=2 //
  taken+=("$(matching tank/vms/v@zfs-auto-snap | tail -n 1)")
  keep_model "${taken[-1]}"
  ((round != 2)) || zfs hold backup "${taken[1]}"
done
expect_equal "$(zfs get -Ho value defer_destroy "${taken[1]}")" on "the held snapshot's destroy"
zfs release backup "${taken[1]}"
expect_equal "$(matching tank/vms/v@zfs-auto-snap | xargs)" "${taken[*]:2}" "zfs-auto-snapshot's snapshots"
expect_equal "$(matching tank/scratch@)" '' "the snapshots of an excluded volume"
verify "${taken[2]}"
/etc/cron.weekly/zfs-auto-snapshot
expect_equal "$(matching tank/vms/v@zfs-auto-snap_weekly | wc -l)" 1 "the snapshots of cron's job"

exec 7<&-
verify tank/vms/v
zpool export tank
audit tank
