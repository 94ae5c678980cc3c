//! The pool's status. The engine publishes its part after each change; the
//! members' health and counts are read at the time of asking, so that a status
//! is current even while a commit hangs.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use super::api::{
    CacheCounts, CacheStatus, Health, IoCounts, MemberTraffic, PoolStatus, Value, VdevSpace,
    VdevStatus,
};
use super::served::ServedVolumes;
use super::{Hooks, Pool};
use crate::block::Store;
use crate::format::key::{ConfigKey, EXTERNAL_FAULT};
use crate::format::{Guid, Txg, VdevId};
use crate::space::Histogram;
use crate::vdev::{Class, Kind, Leaf, Node, Top};
use crate::volume::{Pipeline, State};

/// What the engine keeps up to date for readers that must not wait for it.
pub struct Published {
    /// Tells this import from others of the same pool.
    pub load_guid: Guid,
    pub served: ServedVolumes,
    pub report: ArcSwap<Option<Report>>,
}

impl Default for Published {
    fn default() -> Self {
        // Not `runtime::random`, whose draws make up a simulated run.
        let load_guid = Guid(RandomState::new().hash_one(()));
        Self { load_guid, served: ServedVolumes::default(), report: ArcSwap::default() }
    }
}

impl Published {
    pub fn has_data_errors(&self) -> bool {
        Option::as_ref(&self.report.load()).is_some_and(|report| report.status.data_errors > 0)
    }
}

pub struct Report {
    /// Its vdevs are only those outside the tree: the spares.
    pub status: PoolStatus,
    pub spaces: BTreeMap<VdevId, VdevSpace>,
    pub remarks: BTreeMap<Guid, String>,
    pub last_scrubbed: Txg,
}

pub fn describe(
    node: &Node,
    id: usize,
    class: Class,
    remarks: &BTreeMap<Guid, String>,
) -> VdevStatus {
    let children: Vec<_> = node
        .children
        .iter()
        .enumerate()
        .map(|(id, child)| describe(child, id, class, remarks))
        .collect();
    let mut io = node.leaf.as_ref().map(|leaf| leaf.state.io()).unwrap_or_default();
    for child in &children {
        io = IoCounts {
            reads: io.reads + child.io.reads,
            writes: io.writes + child.io.writes,
            read_bytes: io.read_bytes + child.io.read_bytes,
            written_bytes: io.written_bytes + child.io.written_bytes,
            read_nanoseconds: io.read_nanoseconds.wrapping_add(child.io.read_nanoseconds),
            write_nanoseconds: io.write_nanoseconds.wrapping_add(child.io.write_nanoseconds),
        };
    }
    let state = node.leaf.as_ref().map(|leaf| &leaf.state);
    let is_removed = node.leaf.as_ref().is_some_and(Leaf::check_removed);
    let health = if is_removed { Health::Removed } else { node.health() };
    let cause = match health {
        Health::Unavailable if node.leaf.is_some() => Some("cannot open"),
        Health::Unavailable if node.kind != Kind::Missing => Some("insufficient replicas"),
        Health::Faulted if node.config.string(ConfigKey::AuxState) == Some(EXTERNAL_FAULT) => {
            Some("external device fault")
        }
        Health::Faulted => Some("too many errors"),
        _ => None,
    };
    VdevStatus {
        name: node.name(id),
        kind: node.kind.name().into(),
        guid: node.guid,
        class,
        health,
        remark: remarks.get(&node.guid).cloned().or(cause.map(Into::into)),
        space: None,
        disk_size: node.leaf.as_ref().and_then(|leaf| Some(leaf.disk.as_ref()?.info().size)),
        io,
        read_errors: state.map_or(0, |state| state.read_errors.load(Relaxed)),
        write_errors: state.map_or(0, |state| state.write_errors.load(Relaxed)),
        checksum_errors: state.map_or(0, |state| state.checksum_errors.load(Relaxed)),
        children,
    }
}

fn cache_status(pipeline: &Pipeline) -> CacheStatus {
    let Store { cache, data, .. } = &*pipeline.store;
    CacheStatus {
        metadata: CacheCounts {
            bytes: cache.size(),
            hits: cache.hits.sum(),
            misses: cache.misses.sum(),
        },
        data: CacheCounts { bytes: data.size(), hits: data.hits.sum(), misses: data.misses.sum() },
        staging_size: pipeline.staging_size(),
        staged_bytes: pipeline.staged_bytes(),
        total_staged_bytes: pipeline.ever_staged.sum(),
        latency_nanoseconds: pipeline.store.latency().as_nanos() as u64,
    }
}

impl Report {
    pub fn status(&self, pipeline: &Pipeline) -> PoolStatus {
        let (mut status, tree) = (self.status.clone(), pipeline.store.tree());
        let tops =
            tree.tops.iter().filter(|top| top.node.kind != Kind::Hole).map(|top| VdevStatus {
                space: self.spaces.get(&top.id).copied(),
                ..describe(&top.node, top.id.0 as usize, top.class(), &self.remarks)
            });
        status.vdevs.splice(..0, tops);
        status.health = tree.root.health();
        status.caches = Some(cache_status(pipeline));
        let traffic = tree.root.leaves().map(|(node, leaf)| {
            let traffic = &leaf.state.traffic;
            MemberTraffic {
                member: node.guid,
                under_way: traffic.under_way(),
                slow: traffic.slow.load(Relaxed),
                latencies: traffic.latency_histograms(),
                sizes: traffic.size_histograms(),
            }
        });
        status.traffic = traffic.collect();
        if pipeline.state() != State::Running {
            status.health = Health::Suspended;
            status
                .notices
                .extend(pipeline.trouble().map(|cause| format!("The pool is suspended: {cause}.")));
        }
        if let Some(property) =
            status.properties.iter_mut().find(|property| property.name == "health")
        {
            property.value = Value::Text(status.health.name().into());
        }
        status
    }
}

/// The size that a vdev could have on its members as they are now.
pub fn possible_size(top: &Top) -> Option<u64> {
    let members = top.leaves().filter(|leaf| !leaf.is_distributed());
    members.map(|leaf| Some(top.size_on(leaf.disk.as_ref()?.info().size))).min()?
}

impl Pool {
    fn space_of(&self, top: &Top) -> VdevSpace {
        let space = self.space_maps.space.borrow();
        let mut free = Histogram::default();
        for histogram in space.metaslabs(top.id).iter().map(|metaslab| metaslab.histogram()) {
            free.0
                .iter_mut()
                .zip(histogram.0)
                .for_each(|(sum, count)| *sum = sum.saturating_add(count));
        }
        let (size, shift) = (space.size(top.id), top.metaslab_shift());
        VdevSpace {
            size,
            allocated: space.allocated(top.id),
            checkpoint: 0,
            expandable: (possible_size(top).unwrap_or(0) >> shift << shift)
                .saturating_sub(top.end()),
            fragmentation: Some(free.fragmentation()),
        }
    }

    pub fn publish(&self, hooks: &impl Hooks) {
        self.pipeline.measure_members();
        let status = PoolStatus {
            name: self.config.name().into(),
            guid: self.config.guid(),
            health: Health::Online,
            properties: Vec::new(),
            vdevs: Vec::new(),
            notices: [
                &self.notices[..],
                &self.space_maps.quarantined.borrow(),
                &self.dataset_notices(),
            ]
            .concat(),
            scan: None,
            removal: None,
            checkpoint: None,
            data_errors: 0,
            activities: Vec::new(),
            caches: None,
            passes: Vec::new(),
            traffic: Vec::new(),
            expansion: None,
        };
        let spaces = self.store.tree().concrete().map(|top| (top.id, self.space_of(top))).collect();
        let mut report = Report { status, spaces, remarks: BTreeMap::new(), last_scrubbed: Txg(0) };
        self.spares.report(&self.store.tree(), &mut report);
        self.checkpoint.report(&mut report);
        hooks.report(self, &mut report);
        report.status.properties = self.pool_properties(&report);
        self.published.report.store(Arc::new(Some(report)));
    }
}
