#!/bin/bash
# guest: --systemd
# A restart and a reload change the server under a mount, a deep queue and an NBD client, and none fails.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

server() { systemctl show -P MainPID zublk@my-pool; }
# load NAME OPTION...: writes and reads back, until the file `stop` appears.
load() {
  until [[ -e stop ]]; do
    fio --name="$1" --rw=randwrite --bs=16k --size=16M --verify=crc32c --verify_fatal=1 --output="$1.out" "${@:2}"
    touch "$1.ran"
  done
}

install_package
disks=/var/lib/members
mount -m -t tmpfs members "$disks"
file_disks 512M a
pool create -o ashift=12 my-pool "$disks/a"
for name in fs deep remote; do vol create -s -V 32M "my-pool/$name"; done
mkfs.ext4 -q "$(device my-pool/fs)"
mount -m "$(device my-pool/fs)" mnt
exec 7>mnt/held
nodes=$(readlink /dev/zublk/my-pool/*)
load deep --filename="$(device my-pool/deep)" --direct=1 --ioengine=libaio --iodepth=256 &
deep=$!
# qemu-io does not reconnect.
mkfifo orders
qemu-io -f raw 'nbd+unix:///my-pool/remote?socket=/run/zublk/my-pool/nbd.sock' <orders &>remote.out &
remote=$!
exec 8>orders
eventually test -e deep.ran

round=0
for verb in restart reload restart reload; do
  round=$((round + 1))
  note "an upgrade, and a $verb"
  cp /usr/bin/zublk /usr/bin/zublk.new
  mv /usr/bin/zublk.new /usr/bin/zublk
  echo "write -P $round ${round}M 1M" >&8
  echo "$round" >&7
  eventually grep -q "wrote .* at offset $((round << 20))" remote.out
  systemctl "$verb" zublk@my-pool 7>&- 8>&-
  expect_equal "$(readlink "/proc/$(server)/exe")" /usr/bin/zublk "the server's program"
  expect_equal "$(readlink /dev/zublk/my-pool/*)" "$nodes" "the devices"
  echo "read -P $round ${round}M 1M" >&8
  eventually grep -q "read .* at offset $((round << 20))" remote.out
  sync mnt/held
done
expect_equal "$(systemctl show -P NFileDescriptorStore zublk@my-pool)" 0 "the descriptors left with systemd"

note "a signal with no restart behind it"
running=$(server)
systemctl kill -s USR2 zublk@my-pool
has_reloaded() { (($(journalctl -u zublk@my-pool | grep -c 'is ready') == round + 2)); }
eventually has_reloaded
expect_equal "$(server)" "$running" "the server"
touch stop
exec 7>&- 8>&-
wait "$deep"
wait "$remote"
if grep -i fail remote.out; then fail "the NBD client saw errors"; fi
if dmesg | grep 'I/O error'; then fail "the kernel saw errors"; fi
expect_equal "$(xargs <mnt/held)" '1 2 3 4' "the open file"

note "an idle pool waits for no I/O"
is_idle() { grep -qx 'procs_blocked 0' /proc/stat; }
eventually is_idle
expect_equal "$(systemctl show -P IgnoreOnIsolate zublk@my-pool)" yes "IgnoreOnIsolate"
umount mnt
udevadm settle
pool export my-pool
[[ ! -e /var/lib/zublk/my-pool.json ]] || fail "the pool is still remembered"
audit my-pool
