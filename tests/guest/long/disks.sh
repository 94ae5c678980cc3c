#!/bin/bash
# SCSI disks as they come: any sector size, with a past, stacked, pulled, and beside one that hangs.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

modprobe -a dm_mod dm_multipath dm_round_robin
ashift_of() { zdb -l "$1" | awk '$1 == "ashift:" { print $2; exit }'; }
errors() { pool status -p tank | awk 'NF >= 5 && $3 ~ /^[0-9]+$/ { sum += $3 + $4 + $5 } END { print sum }'; }

for sectors in '512 0' '512 3' '4096 0' '512 5' '512 7'; do
  read -r logical exponent <<<"$sectors"
  note "sectors of $logical bytes, and physical ones of $((logical << exponent))"
  scsi_disks 2 dev_size_mb=256 sector_size="$logical" physblk_exp="$exponent"
  openzfs pool create theirs "${scsi[1]}"
  openzfs pool export theirs
  pool create tank "${scsi[0]}"
  new_volume tank/v 4M
  workload tank/v 20
  pool export tank
  expect_equal "$(ashift_of "${scsi[0]}")" "$(ashift_of "${scsi[1]}1")" "the ashift, beside OpenZFS's"
  openzfs pool import -d "${scsi[0]}" tank
  openzfs verify tank/v
  openzfs pool export tank
  rm "$(model tank/v)"
  drop_scsi_disks
done

note "a zoned disk"
scsi_disks 1 dev_size_mb=128 zbc=managed zone_size_mb=8
expect_refusal "${scsi[0]}.*zoned" pool create -f tank "${scsi[0]}"
drop_scsi_disks

note "a disk with a past"
scsi_disks 2 dev_size_mb=128 max_queue=4
printf 'label: gpt\n,32M\n,\n' | sfdisk -q "${scsi[0]}"
udevadm settle
mkfs.ext4 -q "${scsi[0]}2"
udevadm settle
pool create -f -o ashift=12 tank mirror "${scsi[@]}"
expect_equal "$(wipefs -i -O TYPE "${scsi[0]}" | sort -u)" zfs_member "the disk's signatures"
expect_equal "$(lsblk -nro TYPE "${scsi[0]}")" disk "the disk and its partitions"
new_volume tank/v 8M
workload tank/v 20
vol create -s -V 128M tank/inner
expect_refusal 'same pool' pool attach tank "${scsi[0]}" "$(device tank/inner)"
vol destroy tank/inner

pull() { echo 1 >"/sys/block/${1##*/}/device/delete"; }
rescan() {
  local scan
  for scan in /sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/scsi_host/*/scan; do echo '- - -' >"$scan"; done
  eventually has_scsi_disks 2
}
note "one half is pulled from an idle pool, and comes back under another name"
pool sync tank
exec 7<"${scsi[1]}"
pulled=${scsi[1]}
pull "$pulled"
expect_output "${pulled##*/} +REMOVED" pool status tank
workload tank/v 20
rescan
exec 7<&-
[[ ${scsi[1]} != "$pulled" ]] || fail "the disk has its old name"
eventually health_is tank ONLINE
pool wait -t resilver tank

note "both are pulled"
for disk in "${scsi[@]}"; do pull "$disk"; done
workload tank/v 20 &
eventually health_is tank SUSPENDED
rescan
wait $!
eventually health_is tank ONLINE
pool wait -t resilver tank
pool clear tank
verify tank/v
scrub_clean tank

note "a crash while a stranger hangs"
dmsetup create stranger --table '0 262144 zero'
udevadm settle
dmsetup suspend stranger
end_server KILL tank
pool import tank
verify tank/v
if grep stranger /run/zublk/tank/log; then fail "the server looked at the stranger"; fi
dmsetup resume stranger
pool destroy tank
rm "$(model tank/v)"

note "a stripe over short queues"
dmsetup create striped --table "0 $((200 * 2048)) striped 2 128 ${scsi[0]} 0 ${scsi[1]} 0"
udevadm settle
pool create -f -o ashift=12 tank /dev/mapper/striped
vol create -s -V 16M -o compression=off tank/v
echo 10 >/sys/bus/pseudo/drivers/scsi_debug/delay
for disk in "${scsi[@]}"; do echo 64 >"/sys/block/${disk##*/}/queue/max_sectors_kb"; done
dd if=/dev/urandom of="$(device tank/v)" bs=8M count=1 iflag=fullblock oflag=direct conv=fsync status=none
pool sync tank
expect_equal "$(errors)" 0 "the errors"
pool destroy tank
udevadm settle
dmsetup remove --retry stranger striped
drop_scsi_disks

note "two paths to one disk"
scsi_disks 2 dev_size_mb=128 per_host_store=0
dmsetup create mpatha --table "0 $((128 * 2048)) multipath 0 0 1 1 round-robin 0 2 1 ${scsi[0]} 1 ${scsi[1]} 1"
udevadm settle
pool create -o ashift=12 tank /dev/mapper/mpatha
new_volume tank/v 8M
workload tank/v 20
pool export tank
pool import tank
expect_output 'mpatha +ONLINE' pool status tank
pull "${scsi[0]}"
workload tank/v 20
verify tank/v
expect_equal "$(errors)" 0 "the errors"
pool export tank
udevadm settle
dmsetup remove --retry mpatha
drop_scsi_disks
