//! Where blocks land, what dedup and a checkpoint hold, and what the history keeps.

use super::bench::{Bench, MIB, create};
use crate::pool::Caller;
use crate::pool::api::Class::{Dedup, Normal, Special};
use crate::pool::api::{Command, Reply, Value};
use crate::runtime::simulated;
use crate::simulation::life::check;
use crate::simulation::plan::settings;

#[test]
fn small_blocks_spill_and_leave_room_for_metadata() {
    simulated::runtime(0).block_on(async {
        let machine = create(&[(Normal, 256), (Special, 64)], Vec::new()).await;
        let bench = Bench::import(machine.clone(), false).await.unwrap();
        let small = |block| settings([("volblocksize", block), ("special_small_blocks", "64K")]);
        bench.fill(&*bench.create_volume("large", 4 * MIB, small("128K")).await, 0).await.unwrap();
        let used = bench.allocated().await;
        assert!(used[0] == 4 * MIB && used[1] < MIB, "{used:?}");

        bench.fill(&*bench.create_volume("small", 56 * MIB, small("64K")).await, 1).await.unwrap();
        let used = bench.allocated().await;
        let size = bench.status().await.vdevs[1].space.unwrap().size;
        assert!((size * 5 / 8..size * 13 / 16).contains(&used[1]), "{used:?} of {size}");
        // Only data has spilled: metadata would not come to whole blocks.
        assert!(used[0] > 16 * MIB && used[0].is_multiple_of(64 << 10), "{used:?}");
        assert_eq!(check(&machine).await.faults, [""; 0]);
    });
}

#[test]
fn twins_are_stored_once_and_the_table_takes_the_best_class() {
    for classes in [&[Normal, Special, Dedup][..], &[Normal, Special]] {
        simulated::runtime(0).block_on(async {
            let vdevs: Vec<_> = classes.iter().map(|&class| (class, 128)).collect();
            let machine = create(&vdevs, Vec::new()).await;
            let bench = Bench::import(machine.clone(), false).await.unwrap();
            for (name, dedup) in [("one", "on"), ("two", "verify"), ("three", "on")] {
                let volume = bench.create_volume(name, 2 * MIB, settings([("dedup", dedup)])).await;
                bench.fill(&volume, 0).await.unwrap();
            }
            for (name, ratio) in [("one", 300), ("two", 200), ("three", 100)] {
                let used = bench.allocated().await;
                assert!(used[0] == 2 * MIB && used[classes.len() - 1] > 0, "{used:?}");
                let mut properties = bench.status().await.properties.into_iter();
                let found = properties.find(|property| property.name == "dedupratio");
                assert_eq!(found.unwrap().value, Value::Ratio(ratio));
                assert_eq!(check(&machine).await.faults, [""; 0]);
                bench.destroy(name).await;
            }
            let used = bench.allocated().await;
            assert_eq!((used[0], used.get(2).unwrap_or(&0)), (0, &0));
        });
    }
}

#[test]
fn a_checkpoint_holds_freed_space_until_it_is_discarded() {
    simulated::runtime(0).block_on(async {
        let machine = create(&[(Normal, 128), (Special, 64)], Vec::new()).await;
        let bench = Bench::import(machine.clone(), false).await.unwrap();
        let volume = bench.create_volume("v", 4 * MIB, Vec::new()).await;
        bench.fill(&volume, 0).await.unwrap();
        bench.execute(Command::Checkpoint).await.unwrap();
        let refusal = bench.execute(Command::Checkpoint).await.unwrap_err();
        assert!(refusal.to_string().contains("has a checkpoint"), "{refusal}");
        for seed in 1..3 {
            bench.fill(&volume, seed).await.unwrap();
            assert_eq!(bench.allocated().await[0], 8 * MIB);
            assert_eq!(bench.status().await.vdevs[0].space.unwrap().checkpoint, 4 * MIB);
        }
        bench.execute(Command::DiscardCheckpoint).await.unwrap();
        assert_eq!(bench.allocated().await[0], 4 * MIB);
        assert_eq!(bench.status().await.checkpoint, None);
        assert_eq!(check(&machine).await.faults, [""; 0]);
    });
}

#[test]
fn the_history_wraps_and_keeps_the_creation() {
    simulated::runtime(0).block_on(async {
        let bench = Bench::import(create(&[(Normal, 64)], Vec::new()).await, false).await.unwrap();
        let line = |number: usize| format!("{number} {}", "é".repeat(3000 + number));
        for number in 0..50 {
            let set = Command::SetPool { properties: settings([("comment", "")]) };
            bench.0.execute(set, Caller { command_line: line(number), user: 7 }).await.unwrap();
        }
        let Ok(Reply::History(mut records)) = bench.execute(Command::History).await else {
            panic!()
        };
        records.retain(|record| !record.is_internal);
        assert_eq!(records.remove(0).text, "create");
        assert!(records.iter().all(|record| record.user == Some(7)));
        let texts: Vec<_> = records.into_iter().map(|record| record.text).collect();
        assert_eq!(texts, (30..50).map(line).collect::<Vec<_>>());
    });
}
