#!/bin/bash
# The crate's own tests that `cargo test` leaves out because they need root and ublk.
# shellcheck source=tests/guest/lib/harness.sh
source "$STAGE/guest/lib/harness.sh"

cp "$STAGE/unit-tests" .
./unit-tests --ignored --test-threads=1 frontend::ublk | tee results | sed 's/^/    /'
expect_output '^test result: ok\. [1-9]' cat results
