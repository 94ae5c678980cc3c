//! Encrypted volumes: their data, their streams, and their keys across the server's crashes.

use crate::machine::Machine;
use crate::streams::{refused, sh};

const PHRASE: &str = "correct horse battery";

/// The pools `p` and `q`, and a volume `p/g/v` that inherits its key and has the snapshot 1.
fn pools() -> Option<Machine> {
    let machine = Machine::new(256, "a b")?;
    std::fs::write(machine.path("key"), PHRASE).unwrap();
    machine.ok("pool create -o ashift=9 -O snapdev=visible p ./a");
    machine.ok("pool create -o ashift=12 -O snapdev=visible q ./b");
    let key = format!("-o keylocation=file://{}", machine.path("key").display());
    machine.ok(&format!(
        "vol create -o encryption=on -o keyformat=passphrase -o pbkdf2iters=100000 {key} p/g"
    ));
    machine.ok("vol create -s -V 64M p/g/v");
    machine.noise("p/g/v", 1, 0, 1 << 20).unwrap();
    machine.io("p/g/v", "write -P 1 4M 64K");
    machine.ok("vol snapshot -r p/g@1");
    Some(machine)
}

/// Has zdb decrypt the objects of a dataset, which checks the MACs above them.
fn zdb_opens(machine: &Machine, dataset: &str) {
    if std::env::var_os("ZUBLK_ZDB").is_some() {
        let report =
            sh(machine, &format!("$ZUBLK_ZDB -e -p $PWD -K '{PHRASE}' -dddd {dataset} 2>&1"));
        assert!(report.contains("Unlocked") && report.contains("size = "), "{report}");
    }
}

#[test]
fn a_crash_or_reload_keeps_the_keys_and_an_export_does_not() {
    let Some(machine) = pools() else { return };
    machine.io("p/g/v", "write -P 5 8M 4K; write -P 6 8196K 4K");
    machine.kill_server("p");
    machine.ok("pool import -d . -o readonly=on p");
    machine.ok("pool export p");
    machine.ok("pool import -d . p");
    machine.ok("pool reload p");
    machine.io("p/g/v", "read -P 5 8M 4K; read -P 6 8196K 4K");

    machine.ok("vol unload-key p/g");
    machine.try_io("p/g/v", "read 0 4K").unwrap_err();
    machine.ok("pool reload p");
    assert_eq!(machine.get("keystatus", "p/g/v"), "unavailable");
    machine.ok("vol load-key p/g");
    machine.judge("p");
    assert_eq!(machine.get("keystatus", "p/g/v"), "unavailable");
    machine.ok("pool export p");
    zdb_opens(&machine, "p/g/v");
}

#[test]
fn raw_streams_go_there_and_back() {
    let Some(machine) = pools() else { return };
    machine.ok("vol unload-key p/g");
    refused(&machine, "send p/g/v@1 >/dev/null", "is not loaded");
    sh(&machine, "send -Rw p/g@1 | receive q/g; zublk vol load-key -a; same p/g/v@1 q/g/v");
    assert_eq!(machine.get("encryptionroot", "q/g/v"), "q/g");

    // The copy grows a level, loses its end, and has nothing left at all.
    for (name, change) in
        [("2", "write -P 2 63M 1M"), ("3", "discard 32M 32M"), ("4", "discard 0 64M")]
    {
        machine.io("q/g/v", change);
        let before = name.parse::<u8>().unwrap() - 1;
        let step = format!("send -w -i @{before} q/g/v@{name} | receive p/g/v; same q/g/v p/g/v");
        sh(&machine, &format!("zublk vol snapshot q/g/v@{name}; {step}"));
    }
    refused(&machine, "send -w p/g/v@2 | half | receive -s q/part", "send -t");
    refused(&machine, "send -S q/part >/dev/null", "only once it is complete");
    sh(&machine, "send -t $(token q/part) | receive -s q/part; zublk vol load-key q/part <key");
    sh(&machine, "same p/g/v@2 q/part");

    // The sender's new passphrase reaches a copy that is locked, and all that inherits there.
    sh(&machine, "echo 'another phrase' | zublk vol change-key -o keylocation=prompt p/g");
    sh(&machine, "zublk vol unload-key q/g; zublk vol snapshot -r p/g@5");
    sh(
        &machine,
        "send -Rw -I @1 p/g@5 | receive q/g; zublk vol load-key -L prompt q/g <<<'another phrase'",
    );
    sh(&machine, "same p/g/v@2 q/g/v@2");
    ["p", "q"].iter().for_each(|pool| machine.judge(pool));
    machine.ok("pool export q");
    zdb_opens(&machine, "q/part");
}

#[test]
fn plain_streams_are_encrypted_anew_and_end_a_raw_lineage() {
    let Some(machine) = pools() else { return };
    for (name, change) in [("2", "write -P 2 1M 20K"), ("3", "write -P 3 2M 20K")] {
        machine.io("p/g/v", change);
        machine.ok(&format!("vol snapshot p/g/v@{name}"));
    }
    refused(&machine, "send -p p/g/v@1 >/dev/null", "without the raw flag");
    sh(&machine, "send -w p/g/v@1 | receive -o keylocation=file://$PWD/key q/v");
    refused(&machine, "send -i @1 p/g/v@2 | receive q/v", "is not loaded");
    sh(&machine, "zublk vol load-key q/v; send -c -i @1 p/g/v@2 | receive q/v; same p/g/v@2 q/v");
    refused(&machine, "send -w -i @2 p/g/v@3 | receive q/v", "IV set guid mismatch");
    sh(&machine, "send -w -i @1 p/g/v@3 | receive -F q/v; same p/g/v@3 q/v");

    sh(&machine, "send p/g/v@2 | receive q/clear; same p/g/v@2 q/clear");
    assert_eq!(machine.get("encryption", "q/clear"), "off");
    refused(&machine, "send -w -i @2 p/g/v@3 | receive q/clear", "is not encrypted");
    sh(&machine, "send q/clear@2 | receive p/g/inherits; same q/clear p/g/inherits");
    assert_eq!(machine.get("encryptionroot", "p/g/inherits"), "p/g");
    refused(&machine, "send -w -i @2 p/g/v@3 | receive p/g/inherits", "another master key");
    let own = "-o encryption=aes-128-gcm -o keyformat=passphrase -o keylocation=file://$PWD/key";
    sh(&machine, &format!("send p/g@1 | receive {own} q/own; send p/g/v@1 | receive q/own/v"));
    assert_eq!(machine.get("encryption", "q/own/v"), "aes-128-gcm");
    ["p", "q"].iter().for_each(|pool| machine.judge(pool));
}

#[test]
fn a_copy_does_not_inherit_a_key_that_cannot_open_it() {
    let Some(machine) = pools() else { return };
    let raw = |name| format!("-o keyformat=raw -o keylocation=file://$PWD/{name}");
    let (one, two) = (raw("one"), raw("two"));
    sh(&machine, "for name in one two; do head -c 32 /dev/urandom >$name; done");
    sh(&machine, &format!("zublk vol change-key {one} p/g; zublk vol create p/g/a"));
    sh(&machine, "zublk vol snapshot -r p/g@2; send -Rw p/g@2 | receive q/g");
    assert_eq!(machine.get("encryptionroot", "q/g/a"), "q/g");
    sh(&machine, &format!("zublk vol change-key {two} p/g/a; zublk vol create p/g/a/b"));
    sh(&machine, "zublk vol snapshot -r p/g@3; send -Rw -i @2 p/g@3 | receive q/g");
    sh(&machine, "zublk vol load-key -L file://$PWD/two q/g/a/b");
}
