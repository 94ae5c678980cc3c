#!/bin/bash
# syncoid replicates a tree from OpenZFS to zublk and back, and resumes after a broken connection.
# packages: sanoid libcapture-tiny-perl
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# In place of another machine, ssh runs its command here, where `zfs` and `zpool` are zublk. While
# the file `broken` exists, a stream through it ends after two megabytes.
# syncoid puts the host name in its snapshots' names, and the guest has none.
echo guest >/proc/sys/kernel/hostname
mkdir remote local
for name in zfs zpool; do ln -s "$(command -v zublk)" "remote/$name"; done
cat >local/ssh <<SSH
#!/bin/bash
while [[ \$1 != root@zublk ]]; do shift || exit; done
shift
[[ \$* != @(-O exit|exit) ]] || exit 0
export PATH=$PWD/remote:\$PATH
if [[ -e $PWD/broken && \$* == *'zfs receive'* ]]; then
  head -c 2M | bash -c "\$*"
elif [[ -e $PWD/broken && \$* == *'zfs send'* && \$* != *' -n'* ]]; then
  bash -c "\$*" | head -c 2M
else
  exec bash -c "\$*"
fi
SSH
chmod +x local/ssh

syncoid() {
  udevadm settle
  PATH=$PWD/local:$PATH PERL5LIB=$STAGE/packages/usr/share/perl5 \
    perl "$STAGE/packages/usr/sbin/syncoid" --compress=none "$@" 2>&1 | tee >(cat >&2)
}
token() { vol get -Ho value receive_resume_token "$1"; }
# rewrite VOLUME: more changes than a broken connection carries.
rewrite() {
  head -c 6M /dev/urandom | tee noise | dd of="$(model "$1")" conv=notrunc status=none
  dd if=noise of="$(device "$1")" bs=1M oflag=direct status=none
}
# interrupted ARGUMENT...: a run that breaks off, and one that resumes it.
interrupted() {
  touch broken
  if syncoid "$@" >output; then fail "syncoid did not notice the broken connection: $(<output)"; fi
  rm broken
  expect_output 'Resuming interrupted' syncoid "$@"
}

file_disks 256M a b
pool create -o ashift=12 tank "$disks/a"
openzfs pool create -o ashift=12 -m none peer "$disks/b"
zfs create peer/vms
openzfs new_volume peer/vms/v 16M

note "from OpenZFS to zublk"
openzfs rewrite peer/vms/v
interrupted -r peer/vms root@zublk:tank/vms
for round in 1 2; do
  openzfs workload peer/vms/v 40
  zfs snapshot "peer/vms/v@$round"
done
openzfs rewrite peer/vms/v
interrupted -r --sendoptions=c peer/vms root@zublk:tank/vms
expect_equal "$(token tank/vms/v)" - "the token"
expect_output 'tank/vms/v@2' vol list -t snapshot tank/vms/v
mv "$(model peer/vms/v)" "$(model tank/vms/v)"
verify tank/vms/v

note "from zublk to OpenZFS"
interrupted -r root@zublk:tank/vms peer/back
workload tank/vms/v 40
rewrite tank/vms/v
vol snapshot -r tank/vms@last
interrupted -r --no-sync-snap root@zublk:tank/vms peer/back
cp "$(model tank/vms/v)" "$(model peer/back/v)"
openzfs verify peer/back/v

note "and onto the original again, from a bookmark"
syncoid --create-bookmark --no-sync-snap root@zublk:tank/vms/v peer/vms/v
vol destroy tank/vms/v@%
workload tank/vms/v 40
vol snapshot tank/vms/v@after
syncoid --no-sync-snap root@zublk:tank/vms/v peer/vms/v
cp "$(model tank/vms/v)" "$(model peer/vms/v)"
openzfs verify peer/vms/v
rm "$models"/peer*
openzfs pool export peer
judge tank
