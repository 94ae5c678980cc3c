# shellcheck shell=bash
# Sourced by every guest test. See ../README.md.
#
# `pool`, `vol` and `device` act through zublk, or through OpenZFS after the word `openzfs`.
# A volume made by `new_volume` has a model: a file that has taken the same writes.
set -Eeuo pipefail
shopt -s inherit_errexit nullglob
trap 'echo "error: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR

library=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")")
disks=$PWD/disks models=$PWD/models engine=zublk workloads=0
mkdir -p "$disks" "$models"

fail() { echo "error: $*" >&2; exit 1; }
note() { printf '%4ds %s\n' "$SECONDS" "$*"; }

expect_equal() { [[ $1 == "$2" ]] || fail "$3: got '$1', expected '$2'"; }

# expect_output PATTERN COMMAND...: it succeeds, and prints a line that matches.
expect_output() {
  local output
  output=$("${@:2}")
  grep -Eq -- "$1" <<<"$output" || fail "'${*:2}' printed no '$1':"$'\n'"$output"
}

# expect_refusal PATTERN COMMAND...: it exits with 1 or 2, and its message matches.
expect_refusal() {
  local message status=0
  message=$(trap - ERR; "${@:2}" 2>&1) || status=$?
  ((status == 1 || status == 2)) || fail "'${*:2}' exited with $status: $message"
  grep -Eqi -- "$1" <<<"$message" || fail "'${*:2}' gave no '$1' as its cause: $message"
}

says() { "$@" 2>&1; }

# eventually COMMAND...: waits for something that no command waits for.
eventually() {
  local deadline=$((SECONDS + 90))
  while ((SECONDS < deadline)); do
    if "$@"; then return; fi
    sleep 0.2
  done
  fail "never became true: $*"
}

### The two engines

openzfs() {
  local engine=openzfs
  [[ -e /sys/module/zfs ]] || modprobe zfs
  "$@"
}

# udev opens a zvol after each change, and OpenZFS would call it busy.
pool() { if [[ $engine == zublk ]]; then zublk pool "$@"; else udevadm settle && zpool "$@"; fi; }
vol() { if [[ $engine == zublk ]]; then zublk vol "$@"; else udevadm settle && zfs "$@"; fi; }

device() {
  if [[ $engine == zublk ]]; then
    [[ -b /dev/zublk/$1 ]] || fail "no /dev/zublk/$1"
    echo "/dev/zublk/$1"
  else
    udevadm settle
    eventually test -b "/dev/zvol/$1"
    echo "/dev/zvol/$1"
  fi
}

# tune NAME VALUE: sets a parameter of OpenZFS, until `tune_back` or the end of the test.
declare -A usual_parameters
tune() {
  local file=/sys/module/zfs/parameters/$1
  usual_parameters[$file]=${usual_parameters[$file]-$(openzfs cat "$file")}
  echo "$2" >"$file"
  trap tune_back EXIT
}

tune_back() {
  local file
  for file in "${!usual_parameters[@]}"; do echo "${usual_parameters[$file]}" >"$file"; done
}

import_pool() { pool import -d "$disks" "$@"; }

health_is() { [[ $(pool list -H -o health "$1") == "$2" ]]; }

# metric NAME POOL
metric() { zublk metrics "$2" | awk -v name="zublk_$1{" 'index($1, name) == 1 { print $2 }'; }

has_ended() { [[ ! -e /proc/$1 ]] || grep -qs '^State:.Z' "/proc/$1/status"; }

# end_server SIGNAL POOL
end_server() {
  local server
  server=$(</run/zublk/"$2"/pid)
  kill "-$1" "$server"
  eventually has_ended "$server"
}

install_package() {
  rm -f /usr/local/bin/zublk
  hash -r
  dpkg -i "$STAGE/zublk.deb" >/dev/null
}

# Has apt put zublk-zfs in the place of OpenZFS's tools, and install the test's `# installs:` against
# it. zdb stays, for `audit`.
install_stand_in() {
  rm -f /usr/local/bin/zublk
  [[ -e /usr/local/bin/zdb ]] || cp /usr/sbin/zdb /usr/local/bin
  hash -r
  DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    "$STAGE"/zublk{,-zfs}.deb "$STAGE"/downloads/*.deb &>apt.log || fail "apt: $(tail -n 30 apt.log)"
  expect_output zublk zfs version
}

### Members, all in $disks

file_disks() {
  local name
  for name in "${@:2}"; do truncate -s "$1" "$disks/$name"; done
}

loop_disks() {
  local name
  for name in "${@:2}"; do
    truncate -s "$1" "$name.img"
    ln -sfn "$(losetup --find --show "$name.img")" "$disks/$name"
  done
}

# These are /dev/mapper/member-NAME. They fail all I/O between `unplug NAME` and `plug NAME`.
mapped_disks() {
  local name
  modprobe dm_mod
  for name in "${@:2}"; do
    truncate -s "$1" "$name.img"
    # The offset keeps the loop device from passing for the member.
    echo "0 $(($(stat -c %s "$name.img") / 512 - 2048)) linear $(losetup --find --show "$name.img") 2048" >"$name.table"
    dmsetup create "member-$name" <"$name.table"
    ln -sfn "/dev/mapper/member-$name" "$disks/$name"
  done
}

# scsi_disks COUNT PARAMETER...: scsi_debug's disks, each on a host of its own, in the array `scsi`.
scsi_disks() {
  modprobe sd_mod
  modprobe scsi_debug delay=0 per_host_store=1 add_host="$1" "${@:2}"
  eventually has_scsi_disks "$1"
}

has_scsi_disks() {
  local found=(/sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/*)
  udevadm settle
  scsi=("${found[@]/*\///dev/}")
  ((${#scsi[@]} == $1))
}

drop_scsi_disks() {
  udevadm settle
  eventually modprobe -r scsi_debug
}

remap() { dmsetup load "member-$1" && dmsetup resume --nolockfs "member-$1"; }
unplug() { sed 's/linear.*/error/' "$1.table" | remap "$1"; }
plug() { remap "$1" <"$1.table"; }

### Volumes and their models

model() { echo "$models/${1//\//+}"; }

# new_volume NAME SIZE [OPTION...]
new_volume() {
  vol create -s -V "$2" "${@:3}" "$1"
  truncate -s "$2" "$(model "$1")"
}

snapshot() { vol snapshot "$1"; cp "$(model "${1%@*}")" "$(model "$1")"; }
clone() { vol clone "$1" "$2"; cp "$(model "$1")" "$(model "$2")"; }
roll_back() { vol rollback "$1"; cp "$(model "$1")" "$(model "${1%@*}")"; }
destroy() { vol destroy "$1"; rm "$(model "$1")"; }

# fill VOLUME: overwrites all of it with noise.
fill() {
  head -c "$(stat -c %s "$(model "$1")")" /dev/urandom >random
  mv random "$(model "$1")"
  dd if="$(model "$1")" of="$(device "$1")" bs=1M oflag=direct conv=fsync status=none
}

# workload VOLUME COUNT [--no-flush]
workload() {
  local path
  path=$(device "$1")
  workloads=$((workloads + 1))
  python3 -S "$library/workload.py" "$path" "$(model "$1")" "$SEED/$workloads" "${@:2}"
}

# verify NAME: a volume or snapshot equals its model.
verify() {
  local volume=$1 path
  if [[ $1 == *@* ]]; then
    volume=${1%%[/@]*}/verifying
    vol clone "$1" "$volume"
  fi
  path=$(device "$volume")
  dd if="$path" iflag=direct bs=1M status=none | cmp - "$(model "$1")" ||
    fail "$1, read through $engine, differs from its model"
  if [[ $1 == *@* ]]; then vol destroy "$volume"; fi
}

verify_all() {
  local file
  for file in "$models"/*; do
    file=${file##*/}
    verify "${file//+//}"
  done
}

work_on_all() {
  local file
  for file in "$models"/*; do
    file=${file##*/}
    [[ $file == *@* ]] || workload "${file//+//}" "$1"
  done
}

### The VM of boot-sector.s

# boot_image FILE: its disk, of 1 MiB.
boot_image() {
  as --32 -o boot.o "$library/boot-sector.s"
  ld -m elf_i386 -Ttext=0x7c00 -e 0x7c00 --oformat=binary -o "$1" boot.o
  head -c 512 /dev/zero >>"$1"
  head -c $(((1 << 20) - 1024)) /dev/urandom >>"$1"
}

# model_boot VOLUME COUNT: does to the model what the VM does when it boots for the COUNTth time.
model_boot() {
  local sector
  for sector in 1 $((1 + $2)); do
    printf '%b' "\\x0$2" | dd of="$(model "$1")" bs=512 seek="$sector" conv=notrunc,sync status=none
  done
  dd if=/dev/zero of="$(model "$1")" bs=128K seek="$2" count=1 conv=notrunc status=none
}

### The judge

# audit POOL: zdb walks an exported pool. It exits with 0 on a leak, so its words count too.
audit() {
  local report faults='leaked (space|objects)|\) leaked|mismatch|!= alloc'
  if ! report=$(zdb -e -p "$disks" -bcc -dd -mm "$1" 2>&1) ||
    [[ $report != *'No leaks'* ]] || grep -Eq "$faults" <<<"$report"; then
    grep -E "$faults" <<<"$report" | sed 20q >&2 || true
    fail "zdb rejects $1:"$'\n'"$(tail -n 30 <<<"$report")"
  fi
}

scrub_clean() {
  local status
  pool scrub -w "$1"
  status=$(pool status -p "$1")
  if [[ $status != *'repaired 0B'*'with 0 errors'*'No known data errors'* ]] ||
    ! awk '$1 == "NAME" { table = 1; next }
      table && NF >= 5 && $3 ~ /^[0-9]+$/ && ($2 != "ONLINE" || $3 + $4 + $5) { exit 1 }' <<<"$status"; then
    fail "a scrub by $engine finds faults:"$'\n'"$status"
  fi
}

# judge POOL: exports it. OpenZFS audits, reads, scrubs and writes it; zublk takes it back, reads
# and writes it; zdb audits it again. It is left exported.
judge() {
  note "OpenZFS judges $1"
  pool export "$1"
  audit "$1"
  openzfs import_pool "$1"
  openzfs verify_all
  openzfs scrub_clean "$1"
  openzfs work_on_all 25
  openzfs pool export "$1"
  import_pool "$1"
  verify_all
  work_on_all 25
  pool export "$1"
  audit "$1"
}
