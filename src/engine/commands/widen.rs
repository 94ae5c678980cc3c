//! Attaching a member to a raidz.

use std::path::Path;

use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::format::parity::Geometry;
use crate::jobs::expansion::Expansion;
use crate::pool::members::TreeMember;
use crate::vdev::{Reflow, Shape};

const MAX_MEMBERS: usize = 255;

impl Engine {
    /// With a rate, and the member that is being added already, it only changes that rate.
    pub(super) async fn widen(
        &mut self,
        name: &str,
        path: &Path,
        force: bool,
        rate: Option<u64>,
    ) -> Result<()> {
        let (tree, (vdev, guid)) = (self.pool.store.tree(), self.pool.find_vdev(name)?);
        let top = tree.top(vdev)?;
        let Shape::Raidz(geometry) = top.shape else {
            refuse!("--rate is for widening a raidz; 'zublk pool scrub --rate' paces a resilver");
        };
        if top.node.guid != guid {
            refuse!("a member of a raidz cannot be mirrored; name {} to widen that", top.name());
        }
        let is_same = |path_of: &str| self.pool.host.is_same(Path::new(path_of), path);
        let is_newest = top.columns[geometry.children - 1].iter().any(|leaf| is_same(&leaf.path));
        if let Some(rate) = rate.filter(|_| top.node.is_expanding() && is_newest) {
            self.jobs.expansion.rate.set(rate);
            return Ok(());
        }
        self.pool.dsl.mos.features.require(Feature::RaidzExpansion)?;
        self.check_attachable("widen a raidz", vdev, false)?;
        if Expansion::is_running(&self.pool) {
            refuse!(
                "a raidz is being widened already; 'zublk pool wait -t raidz_expand' waits for that"
            );
        }
        let wider = Geometry { children: geometry.children + 1, ..geometry };
        if wider.children > MAX_MEMBERS || !Reflow::is_possible(wider, top.end()) {
            refuse!("{} has as many members as a raidz of its ashift can have", top.name());
        }
        if let Some(leaf) =
            top.leaves().find(|leaf| !(leaf.is_working() && leaf.state.is_complete()))
        {
            refuse!(
                "{} must be online and resilvered before {} can be widened",
                leaf.path,
                top.name()
            );
        }
        if self.pool.spare_at(path).is_some() {
            refuse!("{} is a hot spare; 'zublk pool remove' frees it", path.display());
        }
        let Some((sibling, _)) = top.node.leaves().next() else { return Ok(()) };
        let mut new = self.prepare_disk(sibling.guid, path, force, false).await?;
        new.config.set(ConfigKey::CreateTxg, top.node.number(ConfigKey::CreateTxg));
        let size = new.leaves().find_map(|(_, leaf)| Some(leaf.disk.as_ref()?.info().size));
        // As with a mirror, the space past the last metaslab was never used.
        let (asize, guid) =
            (size.map_or(top.asize, |size| top.asize.min(top.size_on(size))), new.guid);
        self.pool.edit_tree(|root| {
            let raidz = &mut root.children[vdev.0 as usize];
            raidz.config.set(ConfigKey::Asize, asize);
            raidz.widen(new);
            Ok(())
        })?;
        self.jobs.expansion.rate.set(rate.unwrap_or(0));
        let leaf = TreeMember::of(&self.pool.store.tree(), guid)?.leaf.clone();
        self.pool.commit_attach(&mut self.jobs, &tree, &leaf).await
    }
}
