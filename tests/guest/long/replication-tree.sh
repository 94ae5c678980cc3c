#!/bin/bash
# File systems, large and embedded blocks, and a tree's changes, between zublk and OpenZFS.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

copied() { cp "$(model "$1")" "$(model "$2")"; }
half() { cat >whole && head -c $(($(stat -c %s whole) / 2)) whole; }
token() { vol get -Ho value receive_resume_token "$1"; }
tree() { vol list -Hr -t all -o name,origin "$1" | sed "s|$1||g" | sort; }
# same OURS THEIRS
same() { cmp "$(device "$1")" "$(openzfs device "$2")"; }

file_disks 384M a b
pool create -o ashift=12 tank "$disks/a"
openzfs pool create -o ashift=12 -m "$PWD/mnt" peer "$disks/b"

note "OpenZFS's mounted file systems, with its properties"
zfs create -o dnodesize=auto -o xattr=sa -o atime=off -o recordsize=1M peer/g
zfs create peer/g/sub
openzfs new_volume peer/g/sub/v 8M
openzfs new_volume peer/g/large 8M -b 1M
openzfs work_on_all 40
printf 'embedded' | dd of="$(openzfs device peer/g/sub/v)" bs=16K conv=sync,fsync status=none
zfs snapshot -r peer/g@1
zfs send -RLec peer/g@1 | vol receive tank/g
same tank/g/sub/v peer/g/sub/v
same tank/g/large peer/g/large

note "its renames and deletions"
zfs create peer/g/new
openzfs vol rename peer/g/sub/v peer/g/new/v
openzfs vol destroy -r peer/g/sub
zfs clone peer/g/new/v@1 peer/g/clone
openzfs workload peer/g/large 20
zfs snapshot -r peer/g@2
zfs send -RLI @1 peer/g@2 | vol receive -F tank/g
expect_equal "$(tree tank/g)" "$(openzfs tree peer/g)" "the tree"
same tank/g/large peer/g/large

note "and ours, the other way"
vol send -R tank/g@2 | zfs receive -u peer/back
same tank/g/large peer/back/large
vol promote tank/g/clone
vol rename tank/g/large tank/g/new/large
vol destroy tank/g@1
vol snapshot -r tank/g@3
udevadm settle
vol send -RI @2 tank/g@3 | zfs receive -Fu peer/back
expect_equal "$(openzfs tree peer/back)" "$(tree tank/g)" "the tree"
zfs mount peer/back
[[ -d mnt/back/new ]] || fail "the file system lost its directory"
expect_output '^off' zfs get -Ho value atime peer/back

note "a file system with files is refused, but can be sent"
zfs create peer/files
cp -a /usr/lib/python3.11/email mnt/files/
zfs snapshot peer/files@1
expect_refusal 'holds files' vol receive tank/files < <(zfs send peer/files@1)
rm -r mnt/files/email/mime
head -c 3M /dev/urandom >mnt/files/noise
zfs snapshot peer/files@2
cp -a mnt/files expected
openzfs pool export peer
import_pool -o readonly=on peer
vol send -Rc peer/files@2 >files.stream
pool export peer
openzfs import_pool peer
zfs receive peer/files-again <files.stream
diff -r expected mnt/files-again

note "a copy with larger blocks sends what OpenZFS can apply to the original"
rm "$models"/*
openzfs new_volume peer/v 8M
openzfs workload peer/v 80
openzfs snapshot peer/v@1
zfs send peer/v@1 | vol receive -o volblocksize=64K tank/v
copied peer/v tank/v
workload tank/v 40
vol snapshot tank/v@2
vol send -i @1 tank/v@2 | zfs receive -F peer/v
same tank/v peer/v
expect_refusal 'send -t' vol receive -s -o volblocksize=64K tank/cut < <(zfs send peer/v@2 | half)
pool export tank
openzfs import_pool -N tank
zfs send -t "$(openzfs token tank/cut)" | zfs receive tank/cut
zfs set mountpoint="$PWD/ours" tank/g
zfs mount tank/g || true
[[ -d ours/new ]] || fail "the received file system lost its directory"
openzfs pool export tank
import_pool tank
copied tank/v tank/cut
rm "$models"/peer*
openzfs pool export peer
judge tank
