use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::machine::Machine;

#[test]
fn every_ashift_and_layout_is_accepted_by_openzfs() {
    for (ashift, layout) in [
        (9, "./a ./b"),
        (12, "mirror ./a ./b ./c"),
        (13, "raidz ./a ./b ./c"),
        (16, "mirror ./a ./b"),
    ] {
        let Some(machine) = Machine::new(256, "a b c") else { return };
        machine.ok(&format!("pool create -o ashift={ashift} shapes {layout}"));
        machine.ok("vol create -s -V 1T shapes/v");
        machine.noise("shapes/v", 1, 1 << 20, 1 << 20).unwrap();
        machine.io(
            "shapes/v",
            "write -P 7 1023G 1M; flush; write -P 8 512 1536; write -z 1024 512; flush",
        );
        machine.judge("shapes");
        machine.io(
            "shapes/v",
            "read -P 7 1023G 1M; read -P 8 512 512; read -P 0 1024 512; read -P 8 1536 512",
        );
    }
}

#[test]
fn a_refused_create_writes_nothing() {
    let Some(machine) = Machine::new(64, "a b busy") else { return };
    machine.disk("tiny", 32);
    machine.disk("large", 256);
    std::os::unix::fs::symlink("a", machine.path("link")).unwrap();
    machine.ok("pool create other ./busy");
    for (arguments, cause) in [
        ("tank ./a ./tiny", "too small"),
        ("tank mirror ./a ./link", "given twice"),
        ("-f tank ./a ./busy", "in use"),
        ("tank ./a ./absent", "absent"),
        ("tank mirror ./a ./large", "differ in size"),
        ("tank ./large mirror ./a ./b", "mismatched replication"),
        ("tank log ./a", "at least one vdev"),
        ("1tank ./a", "begin with a letter"),
        ("-o ashift=17 tank ./a", "from 9 to 16"),
        ("-O compression=lz5 tank ./a", "must be one of"),
    ] {
        machine.refused(&format!("pool create {arguments}"), cause);
    }
    machine.ok("pool export other");
    machine.refused("pool create tank ./a ./busy", "part of the pool 'other'");
    assert!(fs::read(machine.path("a")).unwrap() == vec![0; 64 << 20]);
    machine.ok("pool create -f tank ./a ./busy");
}

#[test]
fn check_finds_one_bad_side_of_a_mirror() {
    let Some(machine) = Machine::new(64, "a b") else { return };
    machine.ok("pool create rot mirror ./a ./b");
    machine.ok("vol create -s -V 1M -o compression=off rot/v");
    machine.io("rot/v", "write -P 165 0 16K");
    machine.ok("pool export rot");
    let place = fs::read(machine.path("b"))
        .unwrap()
        .chunks(4096)
        .position(|sector| sector == [165; 4096])
        .unwrap();
    File::options()
        .write(true)
        .open(machine.path("b"))
        .unwrap()
        .write_all_at(b"rot", place as u64 * 4096)
        .unwrap();
    machine.refused("inspect check -d . rot", "rot/v");
    machine.ok("pool import -d . rot");
    machine.io("rot/v", "read -P 165 0 16K");
}

#[test]
fn a_killed_server_loses_nothing() {
    let Some(machine) = Machine::new(128, "a") else { return };
    machine.ok("pool create killed ./a");
    machine.ok("vol create -s -V 8M -o sync=disabled killed/v");
    for round in 1..=3 {
        machine.io("killed/v", &format!("write -P {round} {round}M 5K; discard 0 1M"));
        machine.kill_server("killed");
        machine.ok("pool import -d . killed");
        (1..=round).for_each(|earlier| {
            machine.io("killed/v", &format!("read -P {earlier} {earlier}M 5K"))
        });
    }
    machine.judge("killed");
}

#[test]
fn a_log_comes_and_goes() {
    let Some(machine) = Machine::new(128, "a log other") else { return };
    machine.ok("pool create logged ./a log ./log");
    machine.ok("vol create -s -V 8M logged/v");
    machine.io("logged/v", "write -P 1 0 4K; flush; write -P 2 4K 4K; flush");
    machine.ok("pool remove logged log");
    fs::remove_file(machine.path("log")).unwrap();
    machine.ok("pool add logged log ./other");
    machine.judge("logged");
    machine.ok("pool export logged");
    fs::remove_file(machine.path("other")).unwrap();
    machine.refused("pool import -d . logged", "-m");
    machine.ok("pool import -m -d . logged");
    machine.io("logged/v", "read -P 2 4K 4K; write -P 3 0 4K; flush; write -P 4 0 4K; flush");
    machine.ok("pool remove logged other");
    machine.judge("logged");
}
