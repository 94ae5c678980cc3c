//! A real pool on files, with its engine on a thread of its own, as in a server.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use futures_lite::future::block_on;

use crate::disk::Host;
use crate::engine::{self, Ending, PoolHandle};
use crate::error::{Error, Result};
use crate::pool::Caller;
use crate::pool::api::{
    Class, Command, CreateOptions, DatasetCommand, ImportOptions, Layout, VdevSpec,
};
use crate::runtime::Runtime;
use crate::volume::Volume;

pub struct Rig {
    pub pool: PoolHandle,
    pub volume: Arc<Volume>,
    stop: async_channel::Sender<()>,
    engine: JoinHandle<()>,
}

impl Rig {
    /// The files in `members` must exist.
    pub fn new(
        host: Arc<dyn Host>,
        layout: Layout,
        members: &[&Path],
        volume_size: u64,
    ) -> Result<Self> {
        let members: Vec<_> = members.iter().map(|&path| path.to_owned()).collect();
        let (stop, stopped) = async_channel::bounded(1);
        let (report, opened) = crossbeam_channel::bounded(1);
        let engine = std::thread::spawn(move || {
            let runtime = Runtime::new().expect("an io_uring");
            let vdevs = vec![VdevSpec { class: Class::Normal, layout, members: members.clone() }];
            let create = CreateOptions {
                name: "rig".into(),
                vdevs,
                force: true,
                ..CreateOptions::default()
            };
            let mut import =
                ImportOptions { pool: "rig".into(), places: members, ..ImportOptions::default() };
            // The direct path is what is measured, however busy the machine's disk is.
            import.limits.slow_member = std::time::Duration::MAX;
            let _ = report.send(runtime.block_on(async {
                engine::create(host.clone(), &create).await?;
                engine::import(host, &import, None).await
            }));
            let _ = runtime.block_on(stopped.recv());
        });
        let pool = opened.recv().map_err(|_| Error::Closed)??;
        let (name, volume_size) = ("rig/v".into(), Some(volume_size));
        let create = DatasetCommand::Create {
            name,
            volume_size,
            sparse: true,
            parents: false,
            properties: vec![("primarycache".into(), "metadata".into())],
        };
        block_on(pool.execute(Command::Dataset(create), Caller::default()))?;
        Ok(Self { volume: pool.served()[0].volume.clone(), pool, stop, engine })
    }

    pub fn sync(&self) -> Result<()> {
        block_on(self.pool.execute(Command::Sync, Caller::default())).map(drop)
    }

    pub fn end(self) -> Result<()> {
        block_on(self.pool.export(Ending::Destroy, Caller::default()))?;
        drop(self.stop);
        self.engine.join().map_err(|_| Error::Closed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::System;
    use crate::format::VolumeOffset;
    use crate::runtime::Buffer;
    use crate::runtime::simulated::LOCKS_TAKEN;

    #[test]
    fn steady_reads_and_writes_take_no_lock_and_allocate_nothing() {
        for (layout, count) in
            [(Layout::Single, 1), (Layout::Mirror, 2), (Layout::Raidz { parity: 2 }, 4)]
        {
            let folder = tempfile::tempdir().unwrap();
            let paths: Vec<_> =
                (0..count).map(|number| folder.path().join(number.to_string())).collect();
            paths
                .iter()
                .for_each(|path| std::fs::File::create(path).unwrap().set_len(4 << 30).unwrap());
            let rig = Rig::new(
                Arc::new(System),
                layout,
                &paths.iter().map(|path| &**path).collect::<Vec<_>>(),
                1 << 30,
            )
            .unwrap();
            let (runtime, queue) = (Runtime::new().unwrap(), rig.pool.queue());
            let mut random = fastrand::Rng::with_seed(1);
            let mut data = Buffer::new(16 << 10);
            random.fill(&mut data[..12 << 10]);
            // The allocations and locks of each of some requests, across the whole volume.
            let mut costs = Vec::with_capacity(400);
            let mut round = |costs: &mut Vec<_>| {
                costs.clear();
                for step in 0..400 {
                    let offset = VolumeOffset(random.u64(..64) << 24);
                    let bytes = &mut data[..if step % 4 < 2 { 4 << 10 } else { 16 << 10 }];
                    let request = async {
                        if step % 2 == 0 {
                            rig.volume.write(&queue, offset, bytes).await
                        } else {
                            rig.volume.read(offset, bytes).await
                        }
                    };
                    let locks = LOCKS_TAKEN.get();
                    let heap = allocation_counter::measure(|| runtime.block_on(request).unwrap())
                        .count_total;
                    costs.push((heap, LOCKS_TAKEN.get() - locks));
                }
            };
            round(&mut costs);
            rig.sync().unwrap();
            round(&mut costs);
            let harness = allocation_counter::measure(|| runtime.block_on(async {})).count_total;
            // A request that meets a commit or an empty lease queue is not in the steady state.
            let unsteady = costs.iter().filter(|&&cost| cost != (harness, 0)).count();
            assert!(unsteady <= 8, "{layout:?}: {unsteady} of {costs:?}");
            rig.end().unwrap();
        }
    }
}
