#!/bin/bash
# QEMU boots from a volume, writes and discards, and then does so in a clone of its snapshot.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

# boot VOLUME COUNT: boots it for the COUNTth time.
boot() {
  local status=0
  qemu-system-x86_64 -accel tcg -m 16M -nodefaults -display none -no-reboot -boot reboot-timeout=0 \
    -drive "file=$(device "$1"),format=raw,if=none,id=disk,cache=none,discard=unmap" \
    -device virtio-blk-pci,drive=disk,addr=4,disable-modern=on,queue-size=256 \
    -device isa-debug-exit,iobase=0xf4 || status=$?
  expect_equal "$status" 33 "QEMU's exit status"
  model_boot "$@"
}

boot_image boot.img
file_disks 128M a
pool create -o ashift=12 tank "$disks/a"
new_volume tank/vm 8M
dd if=boot.img of="$(model tank/vm)" conv=notrunc status=none
qemu-img convert -n -f raw -O raw -t none boot.img "$(device tank/vm)"

boot tank/vm 1
snapshot tank/vm@booted
clone tank/vm@booted tank/twin
boot tank/vm 2
boot tank/vm 3
boot tank/twin 2
verify_all
pool export tank
audit tank
