# shellcheck shell=bash
# What the scripts in ci/ share. Sourcing it sets $project and $target.

project=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")/../..")
target=$(readlink -m "${CARGO_TARGET_DIR:-$project/target}")
export project target
PATH=$PATH:/usr/sbin:/sbin

say() { printf '==> %s\n' "$*" >&2; }

die() {
  printf '%s: %s\n' "${0##*/}" "$*" >&2
  exit "${failure_status:-1}"
}

# Prints the comment that opens the running script.
usage() { sed -n '2,/^[^#]/s/^# \?//p' "$0"; }

as_root() {
  if ((EUID == 0)); then
    "$@"
  else
    command -v sudo >/dev/null || die "this needs root, and there is no sudo: $*"
    sudo "$@"
  fi
}

# Installs those of the named Debian packages that are missing. It never removes a package.
need_packages() {
  local package missing=()
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  command -v apt-get >/dev/null || die "these scripts need Debian 12, to install: ${missing[*]}"
  say "installing ${missing[*]}"
  update_package_lists
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 \
    install -y -qq --no-install-recommends --no-remove "${missing[@]}" >/dev/null
}

# One unreachable third-party source must not stop an installation from Debian.
update_package_lists() { as_root apt-get update -qq || say "some package lists could not be updated"; }

need_build_tools() {
  command -v cargo >/dev/null || die "cargo is missing: install Rust with rustup"
  need_packages build-essential libclang-dev "$@"
}

build_release() { cargo build --manifest-path "$project/Cargo.toml" --release --locked; }
