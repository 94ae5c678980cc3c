//! `pool add` and `pool remove`.

use super::done;
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::jobs::removal::Removal;
use crate::pool::PoolSettings;
use crate::pool::api::{Reply, VdevSpec};
use crate::pool::opening::layout;
use crate::pool::spares::CACHE_REMARK;
use crate::vdev::{Class, Kind, Shape};

impl Engine {
    pub(super) async fn add_vdevs(
        &mut self,
        specs: &[VdevSpec],
        settings: &[(String, String)],
        force: bool,
        dry_run: bool,
    ) -> Result<Reply> {
        if settings.iter().any(|(name, _)| name != "ashift") {
            refuse!("only 'ashift' can be given when vdevs are added");
        }
        let settings = PoolSettings::parse(&*self.pool.host, settings)?;
        let tree = self.pool.store.tree();
        let ashift = settings
            .ashift
            .or(Some(self.pool.property("ashift") as u8).filter(|&ashift| ashift != 0));
        let (tops, mut spares) =
            layout::build(&*self.pool.host, specs, ashift, force, self.pool.pipeline.gate.open())
                .await?;
        for new in tops.iter().chain(&spares) {
            self.check_not_needed(new, None).await?;
        }
        if tops.iter().any(|top| matches!(top.class, Class::Special | Class::Dedup)) {
            self.pool.dsl.mos.features.require(Feature::AllocationClasses)?;
        }
        if tops.iter().any(|top| top.kind == Kind::Draid) {
            self.pool.dsl.mos.features.require(Feature::Draid)?;
        }
        let pool_ashift = tree
            .concrete()
            .find(|top| top.class() != Class::Log)
            .map_or(0, |top| u64::from(top.ashift));
        let has_mappings = self.pool.is_removing()
            || tree.tops.iter().any(|top| matches!(top.shape, Shape::Indirect));
        for top in tops.iter().filter(|top| top.class != Class::Log) {
            if has_mappings && top.kind.has_parity() {
                refuse!(
                    "a raidz or dRAID vdev cannot join a pool from which a vdev has been removed: OpenZFS cannot map blocks onto it"
                );
            }
            if top.number(ConfigKey::Ashift) != pool_ashift && (!force || self.pool.is_removing()) {
                let hint = if force { "wait for the removal to end" } else { "-f overrides this" };
                refuse!(
                    "mismatched ashift: the pool has {pool_ashift} and the new vdev {}. A vdev could then be removed only if no snapshot has blocks on it; use -o ashift={pool_ashift}, or {hint}",
                    top.number(ConfigKey::Ashift)
                );
            }
        }
        if !force {
            layout::check_redundancy(tree.concrete().map(|top| &top.node), &tops)?;
        }
        if dry_run {
            return Ok(done());
        }
        let has_caches = spares.iter().any(|node| node.class == Class::Cache);
        let remarks = Vec::from_iter(has_caches.then(|| CACHE_REMARK.into()));
        self.pool.label_spares(&mut spares).await?;
        layout::initialize(&*self.pool.host, &self.pool.config, &tops).await?;
        self.pool
            .commit_with(&mut self.jobs, async |pool, _, _| {
                pool.spares.add(spares);
                pool.spares.add_distributed(&tops, tree.tops.len());
                pool.edit_tree(|root| {
                    root.children.extend(tops);
                    Ok(Reply::Done(remarks))
                })
            })
            .await
    }

    pub(super) async fn remove_vdevs(
        &mut self,
        names: &[String],
        force: bool,
        dry_run: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let tree = self.pool.store.tree();
        let (mut spares, mut logs, mut data) = (Vec::new(), Vec::new(), Vec::new());
        for name in names {
            if self.pool.remove_spare(&mut self.jobs, name, true).await? {
                spares.push(name);
                continue;
            }
            let (id, guid) = self.pool.find_vdev(name)?;
            let top = tree.top(id)?;
            if top.node.guid != guid {
                refuse!(
                    "'{name}' is a member of {}; remove that, or use 'zublk pool detach'",
                    top.name()
                );
            }
            if !top.is_concrete() || logs.contains(&id) || data.contains(&id) {
                refuse!("'{name}' has been removed already, or is given twice");
            }
            self.pool.check_no_checkpoint("remove a vdev")?;
            if top.class() == Class::Log { logs.push(id) } else { data.push(id) }
        }
        let reply = if names.is_empty() || !data.is_empty() {
            Removal::start(&mut self.pool, &mut self.jobs, &data, force, dry_run, rate).await?
        } else {
            done()
        };
        for name in spares.into_iter().filter(|_| !dry_run) {
            self.pool.remove_spare(&mut self.jobs, name, false).await?;
        }
        for id in logs.into_iter().filter(|_| !dry_run) {
            self.pool.remove_log(&mut self.jobs, id).await?;
        }
        Ok(reply)
    }

    /// Starts a removal that accepts the loss of unreadable blocks. No other command does.
    pub(super) async fn remove_accepting_loss(
        &mut self,
        names: &[String],
        force: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let named: Vec<_> =
            names.iter().filter_map(|name| Some(self.pool.find_vdev(name).ok()?.0)).collect();
        // With a removal running, `force` lets through only vdevs that are part of it.
        let reply = self.remove_vdevs(names, force || self.pool.is_removing(), false, rate).await?;
        self.jobs.removal.accept_loss(&self.pool, &named);
        Ok(reply)
    }
}
