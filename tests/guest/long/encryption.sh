#!/bin/bash
# Encrypted volumes of each suite go between zublk and OpenZFS: in one pool, through a log that is left
# to the other, and as raw streams there and back.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

import_pool() { pool import -l -d "$disks" "$@" >/dev/null; }
copied() { cp "$(model "$1")" "$(model "$2")"; }
echo 'correct horse battery' >passphrase
head -c 32 /dev/urandom >raw
od -An -v -tx1 raw | tr -d ' \n' >hex
key() { key=(-o "keyformat=$1" -o "keylocation=file://$PWD/$1"); }

file_disks 256M a b
pool create -o ashift=12 tank "$disks/a"

note "each suite, made by each side"
key raw
for suite in 128-ccm 192-gcm 256-ccm; do new_volume "tank/$suite" 1M -o "encryption=aes-$suite" "${key[@]}"; done
key passphrase
vol create -o encryption=on -o pbkdf2iters=100000 "${key[@]}" tank/safe
new_volume tank/safe/v 8M -b 4K -o compression=zstd -o copies=2
new_volume tank/safe/dedup 2M -o dedup=on
work_on_all 20
snapshot tank/safe/v@1
clone tank/safe/v@1 tank/clone
pool export tank
openzfs import_pool tank
key hex
for suite in 128-gcm 192-ccm; do openzfs new_volume "tank/$suite" 1M -o "encryption=aes-$suite" "${key[@]}"; done
openzfs new_volume tank/safe/theirs 8M -b 4K
expect_equal "$(zfs get -Ho value mounted tank/safe)" yes "whether OpenZFS has mounted our file system"
openzfs work_on_all 20
openzfs pool export tank
import_pool tank
verify_all

note "a crash asks for no key"
exec 3<"$(device tank/safe/v)"
workload tank/safe/v 30 --no-flush
expect_refusal 'busy|in use' vol unload-key tank/safe
end_server KILL tank
pool import -d "$disks" tank
cmp - "$(model tank/safe/v)" <&3
exec 3<&-

note "each replays the other's log"
workload tank/safe/v 30
end_server KILL tank
zublk device delete -a
expect_equal "$(echo /dev/ublkb*)" '' "the devices that are left"
rm -r /run/zublk/tank
openzfs import_pool -f tank
openzfs verify tank/safe/v
openzfs workload tank/safe/v 5
openzfs pool sync tank
zpool freeze tank
openzfs workload tank/safe/v 30
cp --sparse=always "$disks/a" stopped
openzfs pool export tank
mv stopped "$disks/a"
[[ $(zdb -e -p "$disks" -iii tank/safe/v) == *TX_WRITE* ]] || fail "no write was left in the log"
# The log is claimed without the key, and replayed with it.
pool import -d "$disks" tank
vol unload-key -a
pool export tank
import_pool tank
verify tank/safe/v

note "raw streams there and back"
openzfs pool create -o ashift=9 -m none peer "$disks/b"
vol snapshot -r tank/safe@2
vol send -Rw tank/safe@2 | zfs receive -u peer/safe
zfs load-key peer/safe
expect_equal "$(zfs get -Ho value encryptionroot peer/safe/v)" peer/safe "the root of the copy"
zfs set mountpoint="$PWD/mnt" peer/safe
[[ -d mnt ]] || zfs mount peer/safe
# pass FROM TO SNAPSHOT: a raw incremental stream from the snapshot before, to the other engine.
pass() {
  copied "$1" "$2"
  if [[ $1 == tank/* ]]; then
    vol snapshot "$1@$3"
    vol send -w -i "@$(($3 - 1))" "$1@$3" | openzfs vol receive -F "$2"
    openzfs verify "$2"
  else
    openzfs vol snapshot "$1@$3"
    zfs send -w -i "@$(($3 - 1))" "$1@$3" | vol receive -F "$2"
    verify "$2"
  fi
}
resize() { vol set "volsize=$2" "$1" && truncate -s "$2" "$(model "$1")"; }
for name in v theirs; do
  ours=tank/safe/$name theirs=peer/safe/$name
  copied "$ours" "$theirs"
  openzfs verify "$theirs"
  # The changes that alter a tree's shape: its last block, its levels, and whether it has any blocks.
  openzfs resize "$theirs" 2M
  pass "$theirs" "$ours" 3
  resize "$ours" 24M
  workload "$ours" 20
  pass "$ours" "$theirs" 4
  blkdiscard -f "$(openzfs device "$theirs")"
  truncate -s 0 "$(model "$theirs")" && truncate -s 24M "$(model "$theirs")"
  pass "$theirs" "$ours" 5
  workload "$ours" 20
  pass "$ours" "$theirs" 6
  resize "$ours" 1M
  pass "$ours" "$theirs" 7
  openzfs workload "$theirs" 20
  pass "$theirs" "$ours" 8
done

note "a plain stream ends a raw lineage, on either side"
for name in 9 10; do workload tank/safe/v 10 && snapshot "tank/safe/v@$name"; done
vol send -i @8 tank/safe/v@9 | openzfs vol receive peer/safe/v
vol send -w -i @9 tank/safe/v@10 >stream
expect_refusal 'IV set guid mismatch' zfs receive peer/safe/v <stream
zfs snapshot peer/safe/v@theirs
zfs send -w -i @9 peer/safe/v@theirs >stream
expect_refusal 'IV set guid mismatch' vol receive -F tank/safe/v <stream
copied tank/safe/v@9 peer/safe/v
openzfs verify peer/safe/v
rm "$(model tank/safe/v@9)" "$(model tank/safe/v@10)"

note "OpenZFS's tree, which it can mount again"
zfs snapshot -r peer/safe@all
zfs send -Rw peer/safe@all | vol receive -x mountpoint tank/back
vol load-key tank/back
copied peer/safe/theirs tank/back/theirs
verify tank/back/theirs
openzfs scrub_clean peer
openzfs pool export peer
rm "$models"/peer+*
judge tank
openzfs import_pool tank
[[ $(zfs get -Ho value mounted tank/back) == yes ]] || fail "OpenZFS did not mount the copy"
openzfs pool export tank
