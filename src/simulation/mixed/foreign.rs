//! Cloned blocks, pruned entries and the features of OpenZFS 2.4, in volumes that the catalog does not
//! model. `inspect check` and zdb judge the tables, and the clients' reads the blocks that are shared.

use std::cell::Cell;

use crate::format::VolumeOffset;
use crate::pool::Served;
use crate::pool::api::{Command, DatasetCommand};
use crate::runtime::Buffer;
use crate::simulation::World;
use crate::simulation::datasets::BALLAST;
use crate::simulation::foreign::{Action, MAX_BLOCKS};
use crate::simulation::oracle::{SECTOR, stamp, version_of};
use crate::simulation::plan::{POOL, settings};

/// Actions start at one of this many blocks, where the clients write most.
const STARTS: u64 = 13;

#[derive(Default)]
pub struct Copies {
    /// A log may be all that refers to a block, which zdb takes for a leak.
    pub may_have_log: Cell<bool>,
}

fn copies(world: &World) -> Vec<Served> {
    let served = world.pool().served();
    served.iter().filter(|it| it.name.contains(&format!("{BALLAST}-copy"))).cloned().collect()
}

impl Copies {
    pub async fn operate(&self, world: &World) {
        if world.may_fail.get() {
            return;
        }
        let source = world.pick(world.catalog.borrow().models().cloned());
        let Some((source, volume)) = source.and_then(|it| Some((it.name.to_string(), it.volume?)))
        else {
            return;
        };
        let size = volume.block_size() as u64;
        let name = format!("{POOL}/{BALLAST}-copy-{size}");
        if !copies(world).iter().any(|copy| copy.name == name) {
            let create = DatasetCommand::Create {
                name: name.clone(),
                volume_size: Some((STARTS + MAX_BLOCKS) * size),
                sparse: true,
                parents: false,
                properties: settings([("volblocksize", &size.to_string())]),
            };
            let _ = world.execute(Command::Dataset(create)).await;
        }
        let action = match world.number(..16) {
            0..=6 => Action::Clone { source, has_words: world.chance(0.1) },
            7 => Action::LogClone { source },
            8 => Action::RewritePhysically,
            9 => Action::WidenGangs,
            10 => Action::Prune,
            _ => return change_copy(world).await,
        };
        let is_logged = matches!(action, Action::LogClone { .. });
        self.may_have_log.update(|before| before || is_logged);
        world.needs_recent_zdb.update(|before| before || action.needs_recent_zdb());
        let first = world.scaled(STARTS) - 1;
        if let Err(error) = action.perform(&world.pool(), name, first).await {
            if matches!(error.root(), crate::error::Error::Refused(_)) {
                return;
            }
            assert!(world.is_excused(&error), "{error}");
        }
        if is_logged {
            world.die().await;
        }
    }

    /// Every sector of a copy was once some volume's, at the same address.
    pub async fn imported(&self, world: &World) {
        if world.may_fail.get() {
            return;
        }
        let notices = world.status().await.notices;
        self.may_have_log.set(notices.iter().any(|notice| notice.contains("in its log")));
        let Some(Served { name, volume, .. }) = world.pick(copies(world)) else { return };
        let (mut data, mut right) = (Buffer::new(volume.size() as usize), [0; SECTOR]);
        let read = volume.read(VolumeOffset(0), &mut data).await;
        read.unwrap_or_else(|error| panic!("{name}: {error}"));
        for (address, sector) in (0..).zip(data.chunks(SECTOR)) {
            stamp(version_of(sector), address, &mut right);
            assert!(sector == right, "sector {address} of {name} holds garbage");
        }
    }
}

/// Drops references in each way that zublk can.
async fn change_copy(world: &World) {
    let Some(Served { name, volume, .. }) = world.pick(copies(world)) else { return };
    let command = match (world.number(..6), name.contains('@')) {
        (0..=2, false) => {
            let names = vec![format!("{name}@{}", world.tick())];
            DatasetCommand::Snapshot { names, recursive: false, properties: Vec::new() }
        }
        (3 | 4, false) => {
            let (size, queue) = (volume.block_size() as u64, world.pool().queue());
            let offset = VolumeOffset(world.number(..STARTS) * size);
            let result = volume.discard(&queue, offset, world.scaled(MAX_BLOCKS) * size).await;
            return result.unwrap_or_else(|error| assert!(world.is_excused(&error), "{error}"));
        }
        _ => DatasetCommand::Destroy { name, recursive: true, dependents: true, dry_run: false },
    };
    let _ = world.execute(Command::Dataset(command)).await;
}
