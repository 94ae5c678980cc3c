#!/bin/bash
# Each engine serves a raidz that the other has widened, and finishes an expansion that the other began.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

shows() { [[ $(pool status tank) =~ $1 ]]; }
reflow() { zdb -e -p "$disks" -u tank | grep raidz_reflow; }
has_copied() { (($(zublk pool status -jp tank | jq -r ".pools.tank.raidz_expand_stats.reflowed") > $1)); }

note "zublk finishes what OpenZFS began"
file_disks 128M a b c d e f
openzfs pool create -o ashift=12 tank raidz1 "$disks"/{a,b,c}
openzfs new_volume tank/v 24M -b 128K
openzfs fill tank/v
openzfs pool sync tank
tune raidz_expand_max_reflow_bytes $((4 << 20))
openzfs pool attach tank raidz1-0 "$disks/d"
eventually openzfs shows '[1-9][0-9.]*M / '
openzfs workload tank/v 30
openzfs pool export tank
tune_back
expect_output 'state=4 off=[1-9]' reflow
import_pool tank
workload tank/v 60
pool wait -t raidz_expand,scrub tank
expect_output 'expanded raidz1-0' pool status tank
judge tank

note "a rewrite wins back the old parity"
import_pool tank
eventually shows 'would win about'
before=$(pool list -Hp -o allocated tank)
vol rewrite tank/v
(($(pool list -Hp -o allocated tank) < before - (1 << 19))) || fail "the rewrite won nothing"

note "a crash of the server"
pool attach --rate 1M tank raidz1-0 "$disks/e"
workload tank/v 30
end_server KILL tank
import_pool tank
pool wait -t raidz_expand,scrub tank
verify_all

note "OpenZFS reads what zublk began without a member, and finishes it with all"
pool attach --rate 1M tank raidz1-0 "$disks/f"
eventually has_copied $((12 << 20))
pool attach --rate 1K tank raidz1-0 "$disks/f"
workload tank/v 30
pool export tank
expect_output 'state=[14] off=[1-9]' reflow
audit tank
mv "$disks/b" away
openzfs import_pool -o readonly=on tank
openzfs verify_all
openzfs pool export tank
mv away "$disks/b"
openzfs import_pool tank
openzfs workload tank/v 30
openzfs pool wait -t raidz_expand tank
openzfs pool wait -t scrub tank
openzfs pool export tank
import_pool tank
verify_all
scrub_clean tank
judge tank

note "every block is there without the first member"
rm "$disks/a"
import_pool tank
verify_all
pool export tank
