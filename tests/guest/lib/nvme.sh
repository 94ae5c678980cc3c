# shellcheck shell=bash
# The kernel's NVMe over TCP target and initiator, inside the guest.

nvmet=/sys/kernel/config/nvmet
modprobe -a nvmet_tcp nvme_tcp
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
# The guest has no `ip`. This is SIOCSIFFLAGS with IFF_UP.
python3 -S -c 'import fcntl, socket, struct; fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))'

# nvme_export NAME PORT DEVICE
nvme_export() {
  mkdir "$nvmet/subsystems/$1" "$nvmet/subsystems/$1/namespaces/1" "$nvmet/ports/$2"
  echo 1 >"$nvmet/subsystems/$1/attr_allow_any_host"
  echo "$3" >"$nvmet/subsystems/$1/namespaces/1/device_path"
  echo 1 >"$nvmet/subsystems/$1/namespaces/1/enable"
  echo tcp >"$nvmet/ports/$2/addr_trtype"
  echo ipv4 >"$nvmet/ports/$2/addr_adrfam"
  echo 127.0.0.1 >"$nvmet/ports/$2/addr_traddr"
  echo "$2" >"$nvmet/ports/$2/addr_trsvcid"
  link_up "$1" "$2"
}

link_up() { ln -s "$nvmet/subsystems/$1" "$nvmet/ports/$2/subsystems/$1"; }
link_down() { rm "$nvmet/ports/$2/subsystems/$1"; }

nvme_withdraw() {
  rm -f "$nvmet/ports/$2/subsystems/$1"
  rmdir "$nvmet/ports/$2" "$nvmet/subsystems/$1/namespaces/1" "$nvmet/subsystems/$1"
}

# nvme_connect NAME PORT [,OPTION...]: prints the disk.
nvme_connect() {
  echo "transport=tcp,traddr=127.0.0.1,trsvcid=$2,nqn=$1,reconnect_delay=1${3-}" >/dev/nvme-fabrics
  eventually nvme_disk "$1"
  udevadm settle
}

nvme_disk() {
  local disk
  for disk in /sys/block/nvme*; do
    if [[ -b /dev/${disk##*/} ]] && grep -qx "$1" "$disk/device/subsysnqn"; then
      echo "/dev/${disk##*/}"
      return
    fi
  done
  return 1
}

nvme_disconnect() {
  local controller
  for controller in /sys/class/nvme/*; do
    if grep -qx "$1" "$controller/subsysnqn"; then echo 1 >"$controller/delete_controller"; fi
  done
}
