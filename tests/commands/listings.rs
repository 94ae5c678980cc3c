//! What the listings say of a real pool.

use crate::machine::Machine;

/// With characters that JSON has to escape.
const NOTE: &str = r#"a"b\c"#;

#[track_caller]
fn assert_lists(machine: &Machine, arguments: &str, text: &str) {
    let table = machine.ok(arguments);
    assert!(table.contains(text), "zublk {arguments}: {table}");
    let json: serde_json::Value =
        serde_json::from_str(&machine.ok(&format!("{arguments} -j"))).expect(arguments);
    let escaped = serde_json::to_string(text).unwrap();
    assert!(json.to_string().contains(escaped.trim_matches('"')), "zublk {arguments} -j: {json}");
}

#[test]
fn every_listing_has_its_facts_as_text_and_as_json() {
    let Some(machine) = Machine::new(64, "a b") else { return };
    machine.ok(&format!("pool create -o comment={NOTE} shown mirror ./a ./b"));
    machine.ok(&format!("vol create -s -V 1M -o org.example:note={NOTE} shown/v"));
    let guid = machine.ok("pool get -Hp -o value guid shown");
    for (arguments, text) in [
        ("pool list -v", "mirror-0"),
        ("pool status", "mirror-0"),
        ("pool iostat -vl", "mirror-0"),
        ("pool get comment shown", NOTE),
        ("pool history -il shown", "vol create"),
        ("vol list", "shown/v"),
        ("vol get org.example:note shown/v", NOTE),
    ] {
        assert_lists(&machine, arguments, text);
    }
    machine.ok("pool export shown");
    for (arguments, text) in [
        ("pool import -d .", guid.trim()),
        ("inspect label ./a", guid.trim()),
        ("inspect uberblocks ./a", "5000"),
        ("inspect spacemap -d . shown", "mirror-0"),
    ] {
        assert_lists(&machine, arguments, text);
    }
}

#[test]
fn new_properties_come_after_the_columns_that_scripts_count() {
    let Some(machine) = Machine::new(64, "a") else { return };
    machine.ok("pool create counted ./a");
    machine.ok("vol create -s -V 1M counted/v");
    let headings = |arguments| Vec::from_iter(machine.ok(arguments).split_whitespace()).join(" ");
    let pool = "NAME SIZE CAP ALTROOT HEALTH GUID VERSION FAILMODE DEDUP FREE ALLOC RDONLY EXPANDSZ \
        FREEING FRAG LEAKED CKPOINT ASHIFT COMMENT LISTSNAPS EXPAND MULTIHOST FEATURE@ASYNC_DESTROY";
    assert!(headings("pool list -o all").starts_with(pool));
    let datasets = "NAME TYPE CREATION USED AVAIL REFER RATIO QUOTA RESERV MOUNTPOINT CHECKSUM \
        COMPRESS RDONLY CANMOUNT COPIES REFRESERV PRIMARYCACHE SECONDARYCACHE LOGBIAS DEDUP SYNC \
        VOLMODE SNAPDEV SPECIAL_SMALL_BLOCKS CREATETXG GUID USEDSNAP USEDDS USEDCHILD USEDREFRESERV \
        OBJSETID REFRATIO WRITTEN LUSED LREFER ENCRYPTION VOLSIZE VOLBLOCK";
    assert!(headings("vol list -o all").starts_with(datasets));
}
