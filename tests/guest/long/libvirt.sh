#!/bin/bash
# guest: --systemd
# installs: libvirt-daemon libvirt-daemon-driver-storage-zfs libvirt-clients
# Debian's libvirt builds a ZFS pool, manages its volumes, and boots a VM from one.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

virsh() { command virsh -q -c qemu:///system "$@"; }
is_off() { [[ $(virsh domstate vm) == 'shut off' ]]; }
# boot COUNT
boot() {
  virsh start vm
  eventually is_off
  model_boot tank/vm "$1"
  verify tank/vm
}

install_stand_in
note "installed"
# libvirt-daemon-system would set this up, and bring a firewall and polkit along.
useradd --system --user-group libvirt-qemu
mkdir -p /etc/libvirt
printf '%s\n' 'user = "root"' 'group = "root"' 'security_driver = "none"' 'stdio_handler = "file"' \
  'cgroup_controllers = []' >/etc/libvirt/qemu.conf
printf '%s\n' 'auth_unix_ro = "none"' 'auth_unix_rw = "none"' >/etc/libvirt/libvirtd.conf
libvirtd --daemon --pid-file "$PWD/libvirtd.pid"
eventually test -S /run/libvirt/libvirt-sock

note "a pool"
loop_disks 256M a
virsh pool-define-as tank zfs --source-name tank --source-dev "$(readlink "$disks/a")"
virsh pool-build tank
virsh pool-start tank
expect_output "^Capacity: +$(zpool list -Hpo size tank)$" virsh pool-info --bytes tank

note "volumes"
virsh vol-create-as tank vm 8M --allocation 0
virsh vol-create-as tank thick 16M
expect_equal "$(virsh vol-path --pool tank vm)" /dev/zvol/tank/vm "the volume's path"
expect_equal "$(zfs get -Ho value refreservation tank/vm)" none "a thin volume's reservation"
(($(zfs get -Hpo value refreservation tank/thick) >= 16 << 20)) || fail "the thick volume reserves too little"
zfs create -s -V 4M tank/outside
virsh pool-refresh tank
expect_output '^Capacity: +4194304 bytes' virsh vol-info --bytes --pool tank outside
expect_refusal 'exists already' virsh vol-create-as tank outside 4M
virsh vol-delete --pool tank outside
virsh vol-delete --pool tank thick
expect_equal "$(zfs list -Ho name -t volume)" tank/vm "the volumes"
boot_image boot.img
virsh vol-upload --pool tank vm boot.img
cp boot.img "$(model tank/vm)"
truncate -s 8M "$(model tank/vm)"
verify tank/vm

note "a VM"
cat >vm.xml <<XML
<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <name>vm</name>
  <memory unit='MiB'>16</memory>
  <os><type arch='x86_64' machine='pc'>hvm</type></os>
  <!-- Otherwise libvirt 9 passes an option that QEMU 10 lacks. -->
  <features><acpi/></features>
  <devices>
    <disk type='volume' device='disk'>
      <driver name='qemu' type='raw' cache='none' discard='unmap' queue_size='256'/>
      <source pool='tank' volume='vm'/>
      <target dev='vda' bus='virtio'/>
      <address type='pci' bus='0' slot='4'/>
    </disk>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
  </devices>
  <qemu:commandline>
    <qemu:arg value='-global'/><qemu:arg value='virtio-blk-pci.disable-modern=on'/>
    <qemu:arg value='-device'/><qemu:arg value='isa-debug-exit,iobase=0xf4'/>
  </qemu:commandline>
</domain>
XML
virsh define vm.xml
virsh start --paused vm
expect_refusal 'dataset is busy' virsh vol-delete --pool tank vm
virsh destroy vm
boot 1
snapshot tank/vm@booted
boot 2
roll_back tank/vm@booted
boot 2

note "an export and an import"
virsh pool-destroy tank
zpool export tank
audit tank
[[ ! -e /dev/zvol/tank ]] || fail "libvirt would take the exported pool to be active"
zpool import -d "$disks" tank
virsh pool-start tank
boot 3

note "the end"
zfs destroy tank/vm@booted
virsh undefine vm
virsh vol-delete --pool tank vm
virsh pool-destroy tank
virsh pool-delete tank
expect_refusal 'no such pool' zpool list tank
kill "$(<libvirtd.pid)"
