# shellcheck shell=bash
# The host's side of the guest tests. It reports each through `record NAME STATUS`.

guest_tests=${project:?}/tests/guest
test_seconds=${TEST_SECONDS:-600}

guest_options() { sed -n 's/^# guest: //p' "$guest_tests/$1"; }

# Prints the file of a test, relative to tests/guest.
find_guest_test() {
  local file
  for file in "$1.sh" "long/$1.sh"; do
    if [[ -f $guest_tests/$file ]]; then echo "$file"; return; fi
  done
  die "no guest test named '$1'"
}

# boot_for STAGE TEST...: one boot, with the options of the first test.
boot_for() {
  local stage=$1 options index
  shift
  read -ra options <<<"$(guest_options "$1")"
  for index in "${!options[@]}"; do
    [[ ${options[index]} == --disk ]] || continue
    truncate -s "${options[index + 1]}" "$stage/disk$index.img"
    options[index + 1]=$stage/disk$index.img
  done
  "$project/ci/guest" run --share "$stage" --memory 4G --timeout $((test_seconds * $# + 120)) "${options[@]}" -- \
    env SEED="${SEED:-1}" TEST_SECONDS="$test_seconds" guest/lib/run-tests "$@" || true
  rm -f "$stage"/disk*.img
}

# run_together STAGE TEST...: boots again only after a failure.
run_together() {
  local stage=$1
  shift
  while (($#)); do
    : >"$stage/passed"
    boot_for "$stage" "$@"
    while (($#)) && grep -qxF "$1" "$stage/passed"; do
      record "guest ${1%.sh}" 0
      shift
    done
    if (($#)); then
      record "guest ${1%.sh}" 1
      shift
    fi
  done
}

# unpack_packages STAGE TEST...: those of the tests' lines `# packages:`, into STAGE/packages. They
# are not installed, since some would bring their own zfs.
unpack_packages() {
  local packages file
  read -ra packages <<<"$(cd "$guest_tests" && sed -sn 's/^# packages: //p' "${@:2}" | xargs)"
  ((${#packages[@]})) || return 0
  apt-cache show "${packages[@]}" >/dev/null 2>&1 || update_package_lists
  mkdir -p "$1/packages"
  (cd "$1/packages" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${packages[@]}")
  for file in "$1"/packages/*.deb; do dpkg-deb --extract "$file" "$1/packages"; done
}

# download_packages STAGE TEST: those of its line `# installs:`, with what they depend on.
download_packages() {
  local packages
  read -ra packages <<<"$(sed -n 's/^# installs: //p' "$guest_tests/$2")"
  rm -rf "$1/downloads"
  ((${#packages[@]} == 0)) || "$project/ci/guest" download "$1/downloads" "${packages[@]}"
}

# run_guest_tests STAGE TEST...: STAGE holds zublk, and the two packages if a test installs them.
run_guest_tests() {
  local stage=$1 test plain=() special=()
  cp -r "$guest_tests" "$stage/guest"
  unpack_packages "$@"
  for test in "${@:2}"; do
    if [[ -z $(guest_options "$test") ]]; then plain+=("$test"); else special+=("$test"); fi
  done
  run_together "$stage" "${plain[@]}"
  for test in "${special[@]}"; do
    download_packages "$stage" "$test"
    run_together "$stage" "$test"
  done
}
