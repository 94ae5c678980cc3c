//! Sending, receiving and listing changes, between two pools.

use crate::machine::Machine;

/// The pools `p` and `q`, and a volume `p/g/v` with the snapshots 1, 2 and 3.
fn pools() -> Option<Machine> {
    let machine = Machine::new(256, "a b")?;
    machine.ok("pool create -O snapdev=visible p ./a");
    machine.ok("pool create -o ashift=12 -O snapdev=visible q ./b");
    machine.ok("vol create -p -s -V 8M -o my:tier=gold -o compression=zstd p/g/v");
    machine.noise("p/g/v", 1, 0, 3 << 20).unwrap();
    for (name, change) in [
        ("1", "write -P 1 4M 2M"),
        ("2", "write -P 2 1M 20K; discard 2M 64K; write -P 3 8176K 16K"),
        ("3", "write -P 4 100K 512; discard 4M 1M"),
    ] {
        machine.io("p/g/v", change);
        machine.ok(&format!("vol snapshot -r p/g@{name}"));
    }
    Some(machine)
}

/// For scripts: `same A B` compares two volumes, and `half` passes on the first half of its input.
const HELPERS: &str = r#"
    uri() { echo "nbd+unix:///$1?socket=$ZUBLK_RUN_DIR/${1%%/*}/nbd.sock"; }
    same() { qemu-img compare -q -f raw -F raw "$(uri "$1")" "$(uri "$2")"; }
    half() { cat >../whole; head -c $(($(stat -c %s ../whole) / 2)) ../whole; }
    token() { zublk vol get -Ho value receive_resume_token "$1"; }
    send() { zublk vol send "$@"; }
    receive() { zublk vol receive "$@"; }
"#;

#[track_caller]
pub fn sh(machine: &Machine, script: &str) -> String {
    machine.script(&format!("{HELPERS}{script}")).unwrap_or_else(|text| panic!("{script}: {text}"))
}

#[track_caller]
pub fn refused(machine: &Machine, script: &str, cause: &str) {
    let text = machine.script(&format!("{HELPERS}{script}")).expect_err(script);
    assert!(text.contains(cause), "{script}: {text}");
}

fn names(machine: &Machine, top: &str) -> String {
    machine.ok(&format!("vol list -Hr -t all -o name {top}")).lines().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_destination_changes_only_for_a_whole_stream_that_fits_it() {
    let Some(machine) = pools() else { return };
    sh(&machine, "send -cp p/g/v@1 | receive q/v; same p/g/v@1 q/v");
    assert_eq!(machine.get("guid", "q/v@1"), machine.get("guid", "p/g/v@1"));
    assert_eq!(machine.ok("vol get -Ho value,source my:tier q/v"), "gold\treceived\n");
    refused(&machine, "send p/g/v@1 | receive q/v", "must specify -F");
    refused(&machine, "send p/g/v@1 | receive -F q/v", "has snapshots");
    refused(&machine, "send -i @2 p/g/v@3 | receive q/v", "does not match incremental source");
    refused(&machine, "send -i @2 p/g/v@1", "not an earlier snapshot");
    refused(&machine, "receive q/v </dev/null", "failed to read from stream");
    machine.io("q/v", "write -P 9 0 4K");
    machine.ok("vol snapshot q/v@own");
    refused(&machine, "send -i @1 p/g/v@2 | receive q/v", "has been modified");
    refused(&machine, "send -i @1 p/g/v@2 | half | receive -F q/v", "incomplete stream");
    refused(&machine, "send -i @1 p/g/v@2 | tr '\\2' '\\7' | receive -F q/v", "cannot receive");
    machine.ok("vol hold keep q/v@own");
    refused(&machine, "send -i @1 p/g/v@2 | receive -F q/v", "held");
    machine.ok("vol release keep q/v@own");
    assert!(sh(&machine, "send -I @1 p/g/v@3 | receive -Fnv q/v").starts_with("would receive"));
    assert_eq!(names(&machine, "q"), "q q/v q/v@1 q/v@own");
    machine.io("q/v", "read -P 9 0 4K");

    machine.ok("vol hold keep p/g/v@3");
    sh(&machine, "send -h -I @1 p/g/v@3 | receive -F q/v; same p/g/v@2 q/v@2; same p/g/v q/v");
    assert_eq!(names(&machine, "q"), "q q/v q/v@1 q/v@2 q/v@3");
    assert_eq!(machine.number("userrefs", "q/v@3"), 1);
    assert!(sh(&machine, "send -i @2 p/g/v@3 | receive -v q/v").contains("already exists"));

    // The volume shrinks, and its snapshot gives way to a bookmark.
    sh(&machine, "zublk vol set volsize=2M p/g/v; zublk vol snapshot p/g/v@4");
    sh(&machine, "zublk vol bookmark p/g/v@3 '#3'; zublk vol release keep p/g/v@3");
    sh(&machine, "send p/g/v@3 | head -c 1000 >/dev/null");
    sh(&machine, "zublk vol destroy p/g/v@3; send -i '#3' p/g/v@4 | receive q/v@other");
    machine.ok("vol set volsize=8M q/v p/g/v");
    sh(&machine, "same p/g/v q/v; same p/g/v@4 q/v@other");
    machine.judge("q");
}

#[test]
fn estimates_are_close_and_compressed_blocks_stay_as_they_are() {
    let Some(machine) = pools() else { return };
    for flags in ["p/g/v@1", "-c p/g/v@1", "-I @1 p/g/v@3", "-R p/g@3"] {
        let sizes = sh(
            &machine,
            &format!("send -nP {flags} | sed -n 's/^size\t//p'; send {flags} | wc -c"),
        );
        let [estimate, size] = *Vec::from_iter(sizes.lines().map(|it| it.parse::<u64>().unwrap()))
        else {
            panic!("{sizes}")
        };
        assert!(estimate.abs_diff(size) < size / 10 + (100 << 10), "{flags}: {sizes}");
    }
    assert!(machine.ok("vol send -nvP -I @1 p/g/v@3").starts_with("incremental\t1\tp/g/v@2\t"));
    sh(&machine, "send -c p/g/v@1 | receive -o compression=off q/kept; same p/g/v@1 q/kept");
    sh(&machine, "send p/g/v@1 | receive -o compression=off q/plain");
    assert!(machine.number("used", "q/kept") + (1 << 20) < machine.number("used", "q/plain"));
    assert_eq!(machine.ok("pool get -H -o value feature@zstd_compress q"), "active\n");
    machine.judge("q");
}

#[test]
fn a_receive_is_resumed_after_a_crash_or_dropped() {
    let Some(machine) = pools() else { return };
    refused(&machine, "send p/g/v@1 | half | receive -s q/v", "zfs send -t 1-");
    refused(&machine, "send p/g/v@1 | receive -F q/v", "partially-complete state");
    refused(&machine, "send -S q/v | receive -s q/passed", "incomplete stream");
    machine.judge("q");
    assert!(sh(&machine, "send -nvt $(token q/v)").contains("\ttoname = p/g/v@1\n"));
    for name in ["q/v", "q/passed"] {
        sh(&machine, &format!("send -t $(token {name}) | receive -s {name}; same p/g/v@1 {name}"));
        assert_eq!(machine.get("receive_resume_token", name), "-");
    }
    refused(&machine, "send -i @1 p/g/v@2 | half | receive -s q/v", "saved");
    sh(&machine, "same p/g/v@1 q/v; receive -A q/v");
    machine.refused("vol receive -A q/v", "does not have any resumable receive state");

    // Each of these is fed half a stream through a pipe that stays open.
    let stuck = "stuck() {
        mkfifo ../$1; zublk vol receive $2 q/$1 <../$1 &>../$1.log & exec {fd}>../$1
        send p/g/v@1 | half >&$fd
        until zublk vol list q/$1 &>/dev/null; do sleep 0.05; done
    };";
    let script = "stuck stopped ''; kill -TERM $!; wait $! || cat ../stopped.log";
    assert!(sh(&machine, &format!("{stuck}{script}")).contains("incomplete stream"));
    let script = "stuck kept -s; stuck lost ''; kill -KILL $(<$ZUBLK_RUN_DIR/q/pid); wait";
    sh(&machine, &format!("{stuck}{script}"));
    machine.ok("pool import -d . q");
    sh(&machine, "send -t $(token q/kept) | receive q/kept; same p/g/v@1 q/kept");
    assert_eq!(names(&machine, "q"), "q q/kept q/kept@1 q/passed q/passed@1 q/v q/v@1");
    // No write that a client was told of has been lost, so the server can be handed over.
    machine.ok("pool reload q");
    machine.judge("q");
}

#[test]
fn a_receive_that_fails_takes_no_snapshot_from_its_reader() {
    let Some(machine) = pools() else { return };
    // The receive's hidden clone defers the destroy.
    let fail_with = |reader: &str| {
        let script = format!(
            "send p/g/v@1 | receive -F q/v; rm -f ../in ../asks; mkfifo ../in ../asks
            receive q/v <../in &>../log & receiver=$!; exec 3>../in
            send -i @1 p/g/v@2 | half >&3
            until ! zublk vol destroy -n q/v@1 &>/dev/null; do sleep 0.05; done
            zublk vol destroy -d q/v@1
            ({reader}) <../asks >../read 3>&- & exec 4>../asks
            echo 'read -P 1 4M 4K' >&4; until [ -s ../read ]; do sleep 0.05; done
            exec 3>&-; ! wait $receiver
            echo 'read -P 1 5M 4K' >&4; exec 4>&-; wait; cat ../log ../read; rm ../read"
        );
        sh(&machine, &script)
    };
    fail_with("cat");
    assert_eq!(names(&machine, "q"), "q q/v");
    let said = fail_with("stdbuf -oL qemu-io -r -f raw $(uri q/v@1) | grep --line-buffered read");
    assert!(said.contains("receive -A q/v") && said.contains("at offset 5242880"), "{said}");
    machine.ok("vol receive -A q/v");
    assert_eq!(names(&machine, "q"), "q q/v");
    machine.judge("q");
}

#[test]
fn a_copy_of_a_tree_follows_its_renames_promotions_and_deletions() {
    let Some(machine) = pools() else { return };
    let follow = |flags: &str, from: &str, to: &str| {
        machine.ok(&format!("vol snapshot -r p/g@{to}"));
        sh(&machine, &format!("send -R {flags} {from} p/g@{to} | receive -F q/g"));
        if flags == "-I" {
            assert_eq!(names(&machine, "q/g").replace("q/", "p/"), names(&machine, "p/g"));
        }
        let volumes = machine.ok("vol list -Hr -t volume -o name p/g");
        for name in volumes.lines().map(|name| &name[2..]) {
            sh(&machine, &format!("same p/{name} q/{name}"));
            let origin =
                |pool| machine.get("origin", &format!("{pool}/{name}")).replace("q/", "p/");
            assert_eq!(origin("p"), origin("q"));
        }
    };
    sh(&machine, "zublk vol clone p/g/v@2 p/g/clone; zublk vol create -V 1M p/g/gone");
    machine.io("p/g/clone", "write -P 5 0 64K");
    machine.ok("vol snapshot -r p/g@4");
    sh(&machine, "send -R p/g@4 | receive -d -x my:tier -o copies=2 q");
    assert_eq!(machine.ok("vol get -Ho value,received my:tier q/g/v"), "-\tgold\n");
    assert_eq!(machine.get("copies", "q/g/v"), "2");
    assert_eq!(
        machine.get("refreservation", "q/g/gone"),
        machine.get("refreservation", "p/g/gone")
    );

    for command in [
        "destroy -r p/g/gone",
        "create -s -V 2M p/g/gone",
        "destroy p/g/v@1",
        "rename p/g/v@3 @three",
        "rename -p p/g/clone p/g/new/clone",
    ] {
        machine.ok(&format!("vol {command}"));
    }
    // A stream that breaks off destroys nothing.
    machine.ok("vol snapshot -r p/g@cut");
    refused(&machine, "send -RI @4 p/g@cut | head -c -400 | receive -F q/g", "incomplete stream");
    assert!(
        names(&machine, "q/g").contains("q/g/v@1") && names(&machine, "q/g").contains("q/g/recv-")
    );
    follow("-I", "@4", "5");

    for command in [
        "promote p/g/new/clone",
        "rename p/g/v p/g/t",
        "rename p/g/gone p/g/v",
        "rename p/g/t p/g/gone",
    ] {
        machine.ok(&format!("vol {command}"));
    }
    follow("-I", "@5", "6");
    machine.ok("vol snapshot p/g/v@skipped");
    machine.ok("vol set my:note=late p/g/v@6");
    follow("-i", "@6", "7");
    assert!(!names(&machine, "q/g").contains("skipped"));
    assert_eq!(machine.ok("vol get -Ho value,source my:note q/g/v@6"), "late\treceived\n");

    // syncoid rolls each destination back first, the grouping ones too.
    machine.ok("vol snapshot q/g@own");
    machine.refused("vol rollback q/g@7", "more recent snapshots");
    machine.ok("vol rollback -R q/g@7");
    assert!(!names(&machine, "q/g").contains("own"));
    machine.ok("vol inherit my:note p/g/v@6");
    follow("-i", "@7", "8");
    assert_eq!(machine.get("my:note", "q/g/v@6"), "-");
    machine.judge("q");
}

#[test]
fn a_tree_stream_changes_only_the_datasets_that_it_is_for() {
    let Some(machine) = pools() else { return };
    // Two volumes whose latest snapshots have one guid.
    sh(&machine, "send p/g/v@3 | receive -o my:tier=twin p/g/w; send -R p/g@3 | receive -e q");
    assert_eq!(machine.get("my:tier", "q/g/v"), "gold");
    machine.io("p/g/v", "write -P 5 0 64K");
    machine.ok("vol snapshot -r p/g@4");
    let before = names(&machine, "q");
    refused(&machine, "send -RI @3 p/g@4 | receive -F q", "does not match incremental source");
    assert_eq!(names(&machine, "q"), before);
    sh(&machine, "send -RI @3 p/g@4 | receive -Fe q; same p/g/v q/g/v; same p/g/w q/g/w");
}

#[test]
fn a_copy_with_other_blocks_is_sent_on_with_the_original_ones() {
    let Some(machine) = pools() else { return };
    for (size, bytes) in [("4K", 4096), ("128K", 131_072)] {
        let name = format!("q/{size}");
        refused(
            &machine,
            &format!("send -c p/g/v@1 | half | receive -s -o volblocksize={size} {name}"),
            "saved",
        );
        sh(&machine, &format!("send -t $(token {name}) | receive {name}"));
        sh(&machine, &format!("send -cI @1 p/g/v@3 | receive {name}; same p/g/v@2 {name}@2"));
        assert_eq!(machine.number("volblocksize", &name), bytes);
        sh(&machine, &format!("send -Rc {name}@3 | receive p/{size}; same p/g/v p/{size}"));
        assert_eq!(machine.number("volblocksize", &format!("p/{size}")), 16384);
    }
    machine.judge("q");
}

#[test]
fn the_changes_are_listed_and_make_an_incremental_backup() {
    let Some(machine) = pools() else { return };
    let expected = "1048576\t32768\tdata\n2097152\t65536\thole\n8372224\t16384\tdata\n";
    assert_eq!(machine.ok("vol diff -Hp p/g/v@1 @2"), expected);
    machine.ok("vol bookmark p/g/v@1 #1");
    assert_eq!(machine.ok("vol diff -Hp #1 p/g/v@2"), expected);
    assert_eq!(machine.ok("vol diff -H p/g/v@3"), "");
    machine.io("p/g/v", "write -P 6 7M 512");
    let json: serde_json::Value =
        serde_json::from_str(&machine.ok("vol diff -j --json-int p/g/v@3")).unwrap();
    assert_eq!(
        json["changes"],
        serde_json::json!([{"offset": 7 << 20, "length": 16384, "type": "data"}])
    );
    machine.refused("vol diff p/g/v@3 @1", "not an earlier snapshot");

    // The manual's recipe, for a snapshot and then for the volume with a write that is not committed.
    let recipe = include_str!("../../docs/replication.md").split("```bash\n").nth(1).unwrap();
    let recipe = recipe.split("```").next().unwrap().replace("/run/zublk/tank", "$ZUBLK_RUN_DIR/p");
    sh(&machine, "qemu-img convert -f raw -O qcow2 $(uri p/g/v@1) ../1.qcow2");
    machine.io("p/g/v", "write -P 8 6M 4K");
    refused(
        &machine,
        &format!("cd ..\n{recipe}\nback_up p/g/v@3 none 1.qcow2 3.qcow2"),
        "cannot read",
    );
    assert!(!machine.path("../3.qcow2").exists());
    for (volume, from, old, new) in [("p/g/v@3", "#1", 1, 3), ("p/g/v", "3", 3, 4)] {
        sh(
            &machine,
            &format!("cd ..\n{recipe}\nback_up {volume} '{from}' {old}.qcow2 {new}.qcow2"),
        );
        sh(&machine, &format!("qemu-img compare -q -F raw ../{new}.qcow2 $(uri {volume})"));
        assert!(machine.path(&format!("../{new}.qcow2")).metadata().unwrap().len() < 1 << 20);
    }
}
