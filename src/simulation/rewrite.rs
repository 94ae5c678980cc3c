//! Other commands, given while a volume is being rewritten.

use std::pin::pin;
use std::time::Duration;

use futures_lite::future::poll_once;

use super::life::check;
use super::plan::{POOL, Vdev, settings};
use super::rig::{Rig, script, writes};
use crate::engine::Ending;
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{Class, Command, DatasetCommand};
use crate::runtime::{self, Buffer};

const SIZE: usize = 4 << 20;

async fn filled() -> (Rig, Buffer) {
    let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
    rig.add_volume("a", SIZE as u64, true).await.unwrap();
    let mut data = Buffer::new(SIZE);
    fastrand::Rng::with_seed(1).fill(&mut data);
    rig.volume("a").write(&rig.pool.queue(), VolumeOffset(0), &data).await.unwrap();
    (rig, data)
}

/// Gives the reply of a rewrite that `meddle` got ahead of, or its error.
async fn rewrite_beside(rig: &Rig, meddle: impl Future<Output = ()>) -> String {
    let mut rewrite = pin!(rig.execute(Command::Rewrite { volume: format!("{POOL}/a") }));
    assert!(poll_once(&mut rewrite).await.is_none());
    // The second comes when the rewrite has had a turn.
    rig.sync().await;
    runtime::sleep(Duration::from_micros(1)).await;
    rig.sync().await;
    assert!(poll_once(&mut rewrite).await.is_none(), "the other commands waited for its end");
    meddle.await;
    rewrite.await.map_or_else(|error| error.to_string(), |reply| format!("{reply:?}"))
}

#[test]
fn a_rewrite_outlasts_a_snapshot_and_a_shrinking() {
    script(async {
        let (rig, data) = filled().await;
        let reply = rewrite_beside(&rig, async {
            rig.snapshot("a@1").await.unwrap();
            let (name, properties) = (format!("{POOL}/a"), settings([("volsize", "3M")]));
            rig.execute(Command::Dataset(DatasetCommand::Set { name, properties })).await.unwrap();
        });
        let reply = reply.await;
        assert!(reply.contains("Rewrote 3M"), "{reply}");
        let mut read = Buffer::new(3 << 20);
        rig.volume("a").read(VolumeOffset(0), &mut read).await.unwrap();
        assert!(*read == data[..3 << 20]);
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
    });
}

#[test]
fn a_destroy_or_an_export_ends_a_rewrite() {
    script(async {
        let (rig, _) = filled().await;
        let reply = rewrite_beside(&rig, async { drop(rig.destroy("a").await.unwrap()) }).await;
        assert!(reply.contains("destroyed or rolled back"), "{reply}");
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);

        let (rig, _) = filled().await;
        let export = async { rig.pool.export(Ending::Export, Caller::default()).await.unwrap() };
        let reply = rewrite_beside(&rig, export).await;
        assert!(reply.contains("has been exported"), "{reply}");
        assert_eq!(check(&rig.machine).await.faults, [""; 0]);
    });
}

#[test]
fn a_rewrite_that_nobody_waits_for_stops() {
    script(async {
        let (rig, _) = filled().await;
        poll_once(rig.execute(Command::Rewrite { volume: format!("{POOL}/a") })).await;
        rig.sync().await;
        let before = writes(&rig.machine);
        runtime::sleep(Duration::from_secs(10)).await;
        assert_eq!(writes(&rig.machine), before);
    });
}
