use std::fs;

use crate::machine::Machine;

#[test]
fn members_are_found_wherever_they_went() {
    let Some(machine) = Machine::new(64, "a b c d") else { return };
    machine.ok("pool create moved mirror ./a ./b mirror ./c ./d");
    machine.ok("vol create -s -V 4M moved/v");
    machine.io("moved/v", "write -P 5 0 4M");
    let guid = machine.ok("pool get -Hp -o value guid moved");
    machine.ok("pool export moved");
    for (from, to) in [("a", "z"), ("d", "a"), ("b", "with space")] {
        fs::rename(machine.path(from), machine.path(to)).unwrap();
    }
    assert!(machine.ok("pool import -d .").contains(guid.trim()));
    machine.ok(&format!("pool import -d . {} renamed", guid.trim()));
    machine.io("renamed/v", "read -P 5 0 4M");
    machine.judge("renamed");
    machine.ok("pool export renamed");

    fs::remove_file(machine.path("c")).unwrap();
    machine.ok("pool import -d . -a");
    assert!(machine.ok("pool status renamed").contains("DEGRADED"));
    machine.ok("pool export renamed");
    fs::remove_file(machine.path("a")).unwrap();
    machine.refused("pool import -d . renamed", &format!("{} (guid", machine.path("c").display()));
}

#[test]
fn a_destroyed_pool_needs_asking_for() {
    let Some(machine) = Machine::new(64, "a") else { return };
    machine.ok("pool create -o comment=kept gone ./a");
    machine.ok("pool destroy gone");
    machine.refused("pool import -d . gone", "-D");
    machine.ok("pool import -D -d . gone");
    assert_eq!(machine.ok("pool get -H -o value comment gone"), "kept\n");
}

#[test]
fn a_read_only_import_writes_no_byte() {
    let Some(machine) = Machine::new(64, "a") else { return };
    machine.ok("pool create -O snapdev=visible still ./a");
    machine.ok("vol create -s -V 1M still/v");
    machine.io("still/v", "write -P 9 0 1M");
    machine.ok("vol snapshot still/v@s");
    machine.ok("pool export still");
    let before = fs::read(machine.path("a")).unwrap();
    machine.ok("pool import -o readonly=on -d . still");
    machine.io("still/v@s", "read -P 9 0 1M");
    assert!(machine.try_io("still/v", "write 0 4K").is_err());
    machine.refused("vol snapshot still/v@t", "read-only");
    machine.ok("pool export still");
    assert!(fs::read(machine.path("a")).unwrap() == before);
}

#[test]
fn a_checkpoint_can_be_looked_at_before_it_is_used() {
    let Some(machine) = Machine::new(128, "a") else { return };
    machine.ok("pool create past ./a");
    machine.ok("vol create -s -V 1M past/v");
    machine.io("past/v", "write -P 1 0 1M");
    machine.ok("pool checkpoint past");
    machine.io("past/v", "write -P 2 0 1M");
    machine.ok("pool export past");
    let before = fs::read(machine.path("a")).unwrap();
    machine.ok("pool import --rewind-to-checkpoint -o readonly=on -d . past");
    machine.try_io("past/v", "write 0 4K").unwrap_err();
    machine.read_only_io("past/v", "read -P 1 0 1M");
    machine.ok("pool export past");
    assert!(fs::read(machine.path("a")).unwrap() == before);
    machine.ok("pool import -d . past");
    machine.io("past/v", "read -P 2 0 1M");
}

#[test]
fn a_read_only_import_leaves_a_crashed_servers_writes_for_the_next() {
    let Some(machine) = Machine::new(128, "a") else { return };
    machine.ok("pool create kept ./a");
    machine.ok("vol create -s -V 1M -o sync=disabled kept/v");
    machine.io("kept/v", "write -P 1 0 1M");
    machine.kill_server("kept");
    machine.ok("pool import -o readonly=on -d . kept");
    machine.ok("pool export kept");
    machine.ok("pool import -d . kept");
    machine.io("kept/v", "read -P 1 0 1M");
}
