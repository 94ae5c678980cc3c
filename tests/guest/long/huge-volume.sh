#!/bin/bash
# An empty 100 TiB volume takes blkdiscard and mkfs.xfs, and stays small.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

file_disks 512M a
pool create -o ashift=12 tank "$disks/a"
vol create -s -V 100T tank/huge
note "blkdiscard"
blkdiscard "$(device tank/huge)"
note "mkfs.xfs"
mkfs.xfs -q "$(device tank/huge)"
pool sync tank
used=$(vol get -Hp -o value used tank/huge)
((used < 64 << 20)) || fail "an empty file system takes $used bytes"
pool export tank
audit tank
