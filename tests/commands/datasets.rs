use crate::machine::Machine;

#[test]
fn a_family_of_snapshots_and_clones_keeps_its_data_and_its_accounts() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create -O snapdev=visible family ./a");
    machine.ok("vol create -p -V 4M family/vms/base");
    for round in 1..=3 {
        machine.io("family/vms/base", &format!("write -P {round} {}K 1M", round * 256));
        machine.ok(&format!("vol snapshot -r family/vms@{round}"));
    }
    machine.ok("vol clone family/vms/base@2 family/child");
    machine.io("family/child", "write -P 9 0 1M; read -P 2 1M 512K");
    machine.ok("vol snapshot family/child@own");
    machine.refused("vol destroy family/vms/base", "; -r");
    machine.refused("vol destroy -r family/vms/base", "; -R");
    machine.refused("vol rollback family/vms/base@2", "family/vms/base@3");
    machine.ok("vol rollback -r family/vms/base@2");
    machine.io("family/vms/base", "read -P 0 1536K 256K; write -P 4 0 512K");
    machine.judge("family");

    machine.ok("vol promote family/child");
    assert_eq!(machine.get("origin", "family/vms/base"), "family/child@2");
    machine.ok("vol rename -p family/child family/a~b/c:d");
    machine.ok("vol rename family/a~b/c:d@1 @first");
    machine.io("family/a~b/c:d@first", "read -P 1 256K 1M");
    machine.ok("vol destroy family/a~b/c:d@first");
    machine.judge("family");

    assert!(machine.ok("vol destroy -nvR family/a~b").contains("family/vms/base"));
    machine.io("family/vms/base", "read -P 4 0 512K; read -P 2 512K 1M");
    machine.ok("vol destroy -r family");
    machine.ok("pool wait -t free family");
    assert_eq!(machine.ok("vol list -H -t all -o name"), "family\n");
    assert_eq!(machine.ok("pool get -Hp -o value freeing family"), "0\n");
    machine.judge("family");
}

#[test]
fn every_algorithm_and_block_size_is_read_by_openzfs() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create -o ashift=9 kinds ./a");
    let compressions =
        ["zle", "lz4", "zstd", "zstd-19", "zstd-fast-10", "gzip", "gzip-1", "lzjb", "off"];
    let checksums = ["fletcher4", "sha256", "sha512", "blake3"];
    for (number, compression) in compressions.into_iter().enumerate() {
        let (name, checksum, size) =
            (format!("kinds/{number}"), checksums[number % 4], (128 << 10) >> number);
        machine.ok(&format!("vol create -s -V 1M -b {size} -o compression={compression} -o checksum={checksum} -o copies={} {name}", 1 + number % 3));
        machine.io(
            &name,
            "write -P 3 0 256K; write -P 0 512 130560; write -P 0 256K 256K; write -P 3 256K 512",
        );
        assert_eq!(machine.get("compression", &name), compression);
        assert_eq!(
            machine.get("compressratio", &name).starts_with("1.00"),
            compression == "off",
            "{compression}"
        );
    }
    machine.judge("kinds");
    (0..compressions.len()).for_each(|number| {
        machine.io(
            &format!("kinds/{number}"),
            "read -P 3 0 512; read -P 0 512 130560; read -P 3 128K 128K",
        )
    });
}

#[test]
fn properties_are_inherited_and_checked() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create props ./a");
    machine.ok("vol create -o compression=zstd -o site:note=a\"b~c props/vms");
    machine.ok("vol create -V 1.5m props/vms/v");
    assert_eq!(
        machine.ok("vol get -H -o value,source site:note props/vms/v"),
        "a\"b c\tinherited from props/vms\n"
    );
    machine.ok("vol inherit compression props/vms");
    assert_eq!(machine.get("compression", "props/vms/v"), "on");
    machine.ok("vol set volsize=16M props/vms/v");
    // What OpenZFS reserves for this size.
    assert_eq!(machine.number("refreservation", "props/vms/v"), 18_874_368);
    machine.io("props/vms/v", "write -P 1 15M 1M");
    machine.ok("vol set volsize=8M props/vms/v");
    machine.ok("vol set volsize=16M readonly=on props/vms/v");
    assert!(machine.try_io("props/vms/v", "write 0 4K").is_err());
    machine.ok("vol set readonly=off props/vms/v");
    machine.io("props/vms/v", "read -P 0 15M 1M");
    for (arguments, cause) in [
        ("set volblocksize=8K props/vms/v", "only when a volume is created"),
        ("set volsize=1000 props/vms/v", "multiple"),
        ("set checksum=off props/vms/v", "not supported"),
        ("set nonsense=1 props/vms/v", "not a property"),
        ("create -V 1G props/big", "out of space"),
        ("create -V 1M -b 3K props/odd", "power of 2"),
        ("create -V 1M props/vms/v/inner", "not a file system"),
        ("create -V 1M props/a*b", "not allowed"),
        ("create -V 1M props/no/parent", "-p"),
    ] {
        machine.refused(&format!("vol {arguments}"), cause);
    }
    machine.judge("props");
}

#[test]
fn a_full_pool_fails_only_the_thin_writer() {
    let Some(machine) = Machine::new(96, "a") else { return };
    machine.ok("pool create full ./a");
    machine.ok("vol create -V 8M full/thick");
    machine.ok("vol create -s -V 100T full/thin");
    let failure =
        (0..20).find_map(|step| machine.noise("full/thin", step as u64, step << 22, 4 << 20).err());
    assert!(failure.unwrap().contains("No space left"));
    (0..12).for_each(|round| machine.noise("full/thick", round, 0, 8 << 20).unwrap());
    machine.io("full/thin", "discard 0 16M; write -P 1 99T 1M");
    machine.judge("full");
    machine.ok("vol destroy full/thin");
}

#[test]
fn the_server_is_told_to_rebuild_the_space_maps() {
    let Some(machine) = Machine::new(256, "a") else { return };
    machine.ok("pool create maps ./a");
    machine.ok("vol create -s -V 4M -o dedup=on maps/v");
    machine.io("maps/v", "write -P 1 0 1M");
    machine.ok("pool export maps");
    machine.refused("pool import -d . --rebuild-space-maps -o readonly=on maps", "writable");
    assert!(machine.ok("pool import -n -d . --rebuild-space-maps maps").contains("in use"));
    machine.ok("pool import -d . --rebuild-space-maps maps");
    machine.io("maps/v", "read -P 1 0 1M; write -P 2 0 512K");
    machine.judge("maps");
}
