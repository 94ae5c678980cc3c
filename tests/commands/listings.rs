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
