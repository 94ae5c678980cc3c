//! Holds, deferred destroys and bookmarks.

use crate::machine::Machine;

fn names(machine: &Machine, kind: &str) -> String {
    let listing = machine.ok(&format!("vol list -H -o name -t {kind}"));
    listing.lines().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_snapshot_stays_until_its_last_hold_and_clone_are_gone() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create -O snapdev=visible p ./a");
    machine.ok("vol create -s -V 4M p/v");
    machine.io("p/v", "write -P 1 0 1M");
    machine.ok("vol snapshot -r p@a");
    machine.io("p/v", "write -P 2 0 1M");
    machine.ok("vol snapshot p/v@b");
    machine.ok("vol snapshot p/v@c");

    let long = "t".repeat(255);
    machine.ok(&format!("vol hold {long} p/v@a p/v@b"));
    machine.refused(&format!("vol hold -r {long} p@a"), "tag already exists on this dataset");
    assert_eq!(machine.number("userrefs", "p@a"), 0);
    machine.refused(&format!("vol hold {long}t p/v@a"), "255 bytes");
    machine.refused("vol hold keep p/v", "not a snapshot");
    machine.refused("vol hold keep p/v@none", "does not exist");
    machine.refused("vol release keep p/v@a", "no such tag on this dataset");
    machine.ok("vol hold -r my~\"tag\" p@a");
    let holds = machine.ok("vol holds -rHp p@a");
    let rows: Vec<_> = holds.lines().map(|line| line.rsplit_once('\t').unwrap().0).collect();
    assert_eq!(rows, ["p@a\tmy \"tag\"", "p/v@a\tmy \"tag\"", &format!("p/v@a\t{long}")]);
    assert!(machine.ok("vol holds -j p@a").contains(r#""tag":"my \"tag\"""#));
    for command in ["destroy p/v@a", "destroy -r p/v", "destroy p/v@%", "rollback -r p/v@a"] {
        machine.refused(&format!("vol {command}"), "it is held");
    }
    machine.refused("vol destroy -d p/v", "only a snapshot");

    machine.ok("vol clone p/v@b p/clone");
    assert!(machine.ok("vol destroy -dnv p/v@%").starts_with("would destroy p/v@c\nwould reclaim"));
    assert_eq!(machine.get("defer_destroy", "p/v@a"), "off");
    machine.ok("vol destroy -d p/v@%");
    machine.judge("p");
    assert_eq!(machine.get("defer_destroy", "p/v@a"), "on");
    machine.ok(&format!("vol release {long} p/v@a p/v@b"));
    assert_eq!(names(&machine, "snapshot"), "p@a p/v@a p/v@b");
    machine.io("p/v@a", "read -P 1 0 1M");
    machine.ok("vol release -r my~\"tag\" p@a");
    assert_eq!(names(&machine, "snapshot"), "p@a p/v@b");
    assert!(machine.try_io("p/v@a", "read 0 4K").is_err());
    assert!(machine.ok("vol destroy -v p/clone").contains("will destroy p/v@b"));
    assert_eq!(names(&machine, "snapshot"), "p@a");
    machine.io("p/v", "read -P 2 0 1M");
    machine.judge("p");
}

/// Two volumes take the same writes. One keeps its snapshots, and the other only bookmarks.
#[test]
fn a_bookmark_counts_what_its_snapshot_would() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create -O compression=off p ./a");
    let both = |step: &dyn Fn(&str)| ["p/kept", "p/marked"].into_iter().for_each(step);
    let compare = |rounds: &[u64]| {
        for round in rounds {
            let expected = machine.number(&format!("written@{round}"), "p/kept");
            assert_eq!(
                machine.number(&format!("written#{round}"), "p/marked"),
                expected,
                "{round}"
            );
        }
    };
    both(&|name| drop(machine.ok(&format!("vol create -s -V 512K {name}"))));
    for round in 1..=5 {
        both(&|name| {
            machine.io(name, &format!("write -P {round} {}K 128K", round * 48));
            machine.ok(&format!("vol snapshot {name}@{round}"));
        });
        machine.ok(&format!("vol bookmark p/marked@{round} #{round}"));
        if round % 2 == 0 {
            machine.ok(&format!("vol destroy p/marked@{round}"));
        }
    }
    both(&|name| machine.io(name, "write -P 9 0 64K; discard 192K 64K"));
    machine.ok("pool sync p");
    assert_eq!(machine.number("written@5", "p/kept"), machine.number("written", "p/kept"));
    assert!(machine.number("written@1", "p/kept") > machine.number("written@4", "p/kept"));
    compare(&[1, 2, 3, 4, 5]);
    machine.ok("vol bookmark #2 p/marked#copy");
    machine.ok("vol destroy p/marked#2");
    machine.ok("vol bookmark p/marked#copy #2");
    machine.ok("vol destroy p/marked#4");
    machine.ok("vol destroy p/marked@1,5");
    machine.judge("p");
    compare(&[1, 2, 3, 5]);

    assert_eq!(machine.get("guid", "p/marked#3"), machine.get("guid", "p/marked@3"));
    assert_eq!(machine.get("written@3", "p/kept@2"), "-");
    assert_eq!(machine.get("written@p/kept@1", "p/marked"), "-");
    machine.refused("vol bookmark p/marked@3 #3", "bookmark exists");
    machine.refused("vol bookmark p/kept@3 p/marked#other", "not an ancestor");
    machine.refused(&format!("vol bookmark p/marked@3 #{}", "b".repeat(250)), "255 bytes");
    machine.refused("vol destroy p/marked#4", "does not exist");
    machine.refused("vol rollback p/marked@3", "#5");
    both(&|name| drop(machine.ok(&format!("vol rollback -r {name}@3"))));
    compare(&[1, 2, 3]);

    machine.ok("vol clone p/marked@3 p/clone");
    machine.ok("vol bookmark p/marked@3 p/clone#origin");
    machine.io("p/clone", "write -P 7 128K 32K");
    machine.ok("vol promote p/clone");
    assert_eq!(
        names(&machine, "bookmark"),
        "p/clone#1 p/clone#2 p/clone#3 p/clone#copy p/clone#origin"
    );
    let written = machine.number("written", "p/clone");
    machine.ok("vol destroy p/marked");
    machine.ok("vol destroy p/clone@3");
    assert_eq!(machine.number("written#origin", "p/clone"), written);
    machine.judge("p");
    machine.ok("vol destroy p/clone");
    assert_eq!(machine.ok("pool get -H -o value feature@bookmark_written p"), "enabled\n");
    machine.judge("p");
}

#[test]
fn bookmarks_use_only_the_features_that_the_pool_has() {
    let Some(machine) = Machine::new(256, "a b") else { return };
    machine.ok("pool create -o feature@bookmark_v2=disabled old ./a");
    machine.ok("pool create -o feature@bookmarks=disabled older ./b");
    for pool in ["old", "older"] {
        machine.ok(&format!("vol snapshot {pool}@a"));
    }
    machine.refused("vol bookmark older@a #a", "bookmarks");
    machine.ok("vol bookmark old@a #a");
    machine.ok("vol destroy old@a");
    assert_eq!(machine.get("written#a", "old"), "-");
    machine.judge("old");
}
