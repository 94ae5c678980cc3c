#!/bin/bash
# Streams go both ways between zublk and OpenZFS, and each finishes the other's partial receive.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# copied FROM TO: the second is to hold what the first does.
copied() { cp "$(model "$1")" "$(model "$2")"; }
half() { cat >whole && head -c $(($(stat -c %s whole) / 2)) whole; }
token() { vol get -Ho value receive_resume_token "$1"; }
cut_short() { expect_refusal 'send -t' vol receive -s "$1" < <(half); }

file_disks 192M a b
pool create -o ashift=12 tank "$disks/a"
openzfs pool create -o ashift=9 -m none peer "$disks/b"

note "a tree, there and back"
vol create -o my:tier=gold tank/vms
new_volume tank/vms/v 8M -o compression=zstd
for name in 1 2; do workload tank/vms/v 60 && snapshot "tank/vms/v@$name"; done
clone tank/vms/v@1 tank/vms/clone
workload tank/vms/clone 20
vol snapshot -r tank/vms@all
vol hold keep tank/vms/v@1
vol send -Rwh tank/vms@all >stream
expect_output 'Total DRR_BEGIN records = 6' zstream dump stream
zfs receive -u peer/vms <stream
expect_output keep zfs holds peer/vms/v@1
zfs send -RLec peer/vms@all | vol receive tank/back
for name in v v@1 clone; do copied "tank/vms/$name" "tank/back/$name"; done
expect_equal "$(vol get -Ho value origin tank/back/clone)" tank/back/v@1 "the clone's origin"
expect_equal "$(vol get -Hpo value guid tank/back/v@2)" "$(vol get -Hpo value guid tank/vms/v@2)" "a guid"
expect_output 'gold.received' vol get -Ho value,source my:tier tank/back

note "a volume that is in use is not replaced"
workload tank/vms/v 60
snapshot tank/vms/v@3
vol send -i @all tank/vms/v@3 >stream
exec 3<"$(device tank/back/v)"
expect_refusal busy vol receive tank/back/v <stream
exec 3<&-

note "each resumes from the other's token"
openzfs cut_short peer/vms/v <stream
vol send -t "$(openzfs token peer/vms/v)" | zfs receive -s peer/vms/v
zfs send -i @all peer/vms/v@3 | cut_short tank/back/v
zfs send -t "$(token tank/back/v)" | vol receive -s tank/back/v
copied tank/vms/v@3 tank/back/v
verify tank/back/v

note "each finishes the other's partial receive"
zfs send peer/vms/v@2 | cut_short tank/begun-here
pool export tank
openzfs import_pool -N tank
zfs send -t "$(openzfs token tank/begun-here)" | zfs receive -s tank/begun-here
zfs send -i @2 peer/vms/v@3 | openzfs cut_short tank/begun-here
zfs send -c peer/vms/v@2 | openzfs cut_short tank/begun-there
openzfs pool export tank
import_pool tank
for name in begun-here begun-there; do
  zfs send -t "$(token "tank/$name")" | vol receive -s "tank/$name"
done
copied tank/vms/v@3 tank/begun-here
copied tank/vms/v@2 tank/begun-there
verify_all
openzfs pool export peer
judge tank
