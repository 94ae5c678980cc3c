//! `pool get` and `pool set` for vdevs. What can be set is stored in the vdev's ZAP.

use std::sync::atomic::Ordering::Relaxed;

use crate::dataset::property::{check_user_property, check_value};
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::{Guid, ObjectId, label};
use crate::object::zap;
use crate::pool::api::{Property, Reply, Source, Value, VdevProperties, VdevStatus};
use crate::pool::report::describe;
use crate::vdev::{Kind, Node, Top};

const ROOT: &str = "root-0";
/// Numbers for which all ones means the default.
const THRESHOLDS: [&str; 6] =
    ["checksum_n", "checksum_t", "io_n", "io_t", "slow_io_n", "slow_io_t"];

/// A vdev in its place.
struct Placed<'a> {
    node: &'a Node,
    name: String,
    id: usize,
    parent: Option<String>,
    top: Option<&'a Top>,
}

fn descend<'a>(placed: Placed<'a>, all: &mut Vec<Placed<'a>>) {
    let (node, top, parent) = (placed.node, placed.top, Some(placed.name.clone()));
    all.push(placed);
    for (id, node) in node.children.iter().enumerate() {
        descend(Placed { node, name: node.name(id), id, parent: parent.clone(), top }, all);
    }
}

fn parse(name: &str, text: &str) -> Result<Option<zap::Value>> {
    let string = || (!text.is_empty()).then(|| zap::Value::string(text));
    Ok(match (name, text) {
        ("comment", _) => check_value(name, text).map(|()| string())?,
        ("failfast", "on" | "off") => Some(zap::Value::word((text == "on").into())),
        ("failfast", _) => refuse!("'failfast' must be one of 'on | off'"),
        (_, "none") if THRESHOLDS.contains(&name) => None,
        _ if THRESHOLDS.contains(&name) => match text.parse() {
            Ok(number @ 1..) => Some(zap::Value::word(number)),
            _ => refuse!("'{name}' must be a number above zero, or 'none'"),
        },
        ("allocating", _) => refuse!("'allocating' can be set only by OpenZFS"),
        ("path", _) => refuse!("'path' is where the import found the member, and cannot be set"),
        // A removal's queue is kept under this name.
        _ if name == VdevZapKey::QueuedForRemoval.as_ref() => refuse!("'{name}' is readonly"),
        _ => check_user_property(name, text).map(|()| string())?,
    })
}

impl Engine {
    fn find_any_vdev(&self, name: &str) -> Result<Guid> {
        match name {
            "root" | ROOT => Ok(self.pool.store.tree().root.guid),
            _ => Ok(self.pool.find_vdev(name)?.1),
        }
    }

    fn figures(&self, placed: &Placed<'_>, status: &VdevStatus) -> Vec<(&'static str, Value)> {
        let Placed { node, top, .. } = *placed;
        let own_top = top.filter(|top| top.node.guid == node.guid);
        let report = self.pool.published.report.load();
        let spaces = Option::as_ref(&report).into_iter().flat_map(|report| &report.spaces);
        let spaces =
            spaces.filter(|(id, _)| top.is_none() || own_top.is_some_and(|it| it.id == **id));
        let spaces: Vec<_> = spaces.map(|(_, space)| *space).collect();
        let size: u64 = spaces.iter().map(|space| space.size).sum();
        let allocated: u64 = spaces.iter().map(|space| space.allocated).sum();
        let expandable = Some(spaces.iter().map(|it| it.expandable).sum()).filter(|&sum| sum > 0);
        let fragmented =
            spaces.iter().map(|it| u128::from(it.size) * u128::from(it.fragmentation.unwrap_or(0)));
        let percent =
            |hundredfold: u128| Value::Percent((hundredfold / u128::from(size.max(1))) as u64);
        let text = |text: Option<&str>| text.map_or(Value::Absent, |it| Value::Text(it.into()));
        let switch = |is_on| text(Some(if is_on { "on" } else { "off" }));
        let children = Vec::from_iter(status.children.iter().map(|child| &*child.name)).join(",");
        let disk_size = status.disk_size.unwrap_or(0);
        let asize = own_top.map_or(label::usable_size(disk_size), |top| top.asize);
        vec![
            ("capacity", percent(u128::from(allocated) * 100)),
            ("state", text(Some(status.health.name()))),
            ("guid", Value::Number(node.guid.0)),
            ("asize", Value::Bytes(asize)),
            ("psize", Value::Bytes(disk_size)),
            ("ashift", Value::Number(top.map_or(0, |top| top.ashift.into()))),
            ("size", Value::Bytes(size)),
            ("free", Value::Bytes(size.saturating_sub(allocated))),
            ("allocated", Value::Bytes(allocated)),
            ("comment", Value::Absent),
            ("expandsize", expandable.map_or(Value::Absent, Value::Bytes)),
            ("fragmentation", percent(fragmented.sum())),
            ("bootsize", Value::Number(0)),
            (
                "parity",
                Value::Number(if node.kind.has_parity() { node.parity() as u64 } else { 0 }),
            ),
            (
                "raidz_expanding",
                text((node.kind == Kind::Raidz).then_some(if node.is_expanding() {
                    "on"
                } else {
                    "off"
                })),
            ),
            ("path", text(node.leaf.as_ref().map(|leaf| &*leaf.path))),
            ("devid", text(node.config.string(ConfigKey::Devid))),
            ("physpath", text(node.config.string(ConfigKey::PhysPath))),
            ("encpath", text(node.config.string(ConfigKey::VdevEncSysfsPath))),
            ("fru", Value::Absent),
            ("parent", text(placed.parent.as_deref())),
            ("children", text(Some(&*children).filter(|names| !names.is_empty()))),
            ("numchildren", Value::Number(node.children.len() as u64)),
            ("read_errors", Value::Number(status.read_errors)),
            ("write_errors", Value::Number(status.write_errors)),
            ("checksum_errors", Value::Number(status.checksum_errors)),
            // zublk makes no null, free or claim requests, and does not count those that are absent.
            ("initialize_errors", Value::Absent),
            ("null_ops", Value::Number(0)),
            ("read_ops", Value::Number(status.io.reads)),
            ("write_ops", Value::Number(status.io.writes)),
            ("free_ops", Value::Number(0)),
            ("claim_ops", Value::Number(0)),
            ("trim_ops", Value::Absent),
            ("null_bytes", Value::Number(0)),
            ("read_bytes", Value::Bytes(status.io.read_bytes)),
            ("write_bytes", Value::Bytes(status.io.written_bytes)),
            ("free_bytes", Value::Number(0)),
            ("claim_bytes", Value::Number(0)),
            ("trim_bytes", Value::Absent),
            ("removing", switch(own_top.is_some_and(|top| self.pool.removing.contains(&top.id)))),
            ("allocating", own_top.map_or(Value::Absent, |top| switch(top.is_allocating()))),
            ("failfast", switch(true)),
        ]
    }

    async fn describe_vdev(&self, placed: &Placed<'_>) -> Result<VdevProperties> {
        let status = describe(placed.node, placed.id, placed.node.class, &Default::default());
        let thresholds = THRESHOLDS.map(|name| (name, Value::Absent));
        let slow = placed.node.leaves().map(|(_, leaf)| leaf.state.traffic.slow.load(Relaxed));
        let last = [
            ("trim_support", Value::Absent),
            ("trim_errors", Value::Absent),
            ("slow_ios", Value::Number(slow.sum())),
        ];
        let all = self.figures(placed, &status).into_iter().chain(thresholds).chain(last);
        let mut properties = Vec::from_iter(all.map(|(name, value)| {
            let can_be_set = THRESHOLDS.contains(&name) || ["comment", "failfast"].contains(&name);
            Property::new(name, value, if can_be_set { Source::Default } else { Source::None })
        }));
        let stored = match placed.node.property_zap() {
            Some(zap) => self.pool.dsl.mos.entries(zap).await?,
            None => Vec::new(),
        };
        for entry in stored {
            let name = entry.key.text();
            let value = match (entry.value.as_word(), entry.value.as_string()) {
                (Some(word), _) if name == "failfast" => {
                    Value::Text(if word == 0 { "off" } else { "on" }.into())
                }
                (Some(word), _) if word != u64::MAX => Value::Number(word),
                (_, Some(text)) if name != VdevZapKey::AllocationBias.as_ref() => Value::Text(text),
                _ => continue,
            };
            let is_user = name.contains(':') && matches!(value, Value::Text(_));
            let property = Property::new(name, value, Source::Local);
            match properties.iter_mut().find(|it| it.name == property.name) {
                Some(known) if known.source == Source::Default => *known = property,
                None if is_user => properties.push(property),
                _ => {}
            }
        }
        Ok(VdevProperties { name: placed.name.clone(), properties })
    }

    /// `all-vdevs` names every one.
    pub(super) async fn get_vdevs(&self, names: &[String]) -> Result<Reply> {
        let tree = self.pool.store.tree();
        let mut all =
            vec![Placed { node: &tree.root, name: ROOT.into(), id: 0, parent: None, top: None }];
        for top in tree.concrete() {
            let (parent, id) = (Some(self.pool.config.name().into()), top.id.0 as usize);
            descend(
                Placed { node: &top.node, name: top.name(), id, parent, top: Some(top) },
                &mut all,
            );
        }
        let mut described = Vec::new();
        for name in names {
            let guid = (name != "all-vdevs").then(|| self.find_any_vdev(name)).transpose()?;
            for placed in all.iter().filter(|it| guid.is_none_or(|guid| guid == it.node.guid)) {
                described.push(self.describe_vdev(placed).await?);
            }
        }
        Ok(Reply::Vdevs(described))
    }

    pub(super) async fn set_vdev(
        &mut self,
        vdev: &str,
        settings: &[(String, String)],
    ) -> Result<Reply> {
        let guid = self.find_any_vdev(vdev)?;
        let zap: Option<ObjectId> = (self.pool.store.tree().root.descendants().iter())
            .find_map(|node| node.property_zap().filter(|_| node.guid == guid));
        let Some(zap) = zap else { refuse!("'{vdev}' has no place to store properties") };
        let parsed = settings.iter().map(|(name, text)| Ok((name, parse(name, text)?)));
        let parsed = parsed.collect::<Result<Vec<_>>>()?;
        if parsed.iter().any(|(_, value)| value.is_some()) {
            self.pool.check_room_to_grow()?;
        }
        let change = self.pool.commit_with(&mut self.jobs, async |pool, _, _| {
            for (name, value) in parsed {
                match value {
                    Some(value) => pool.dsl.mos.set(zap, &**name, value).await?,
                    None => drop(pool.dsl.mos.unset(zap, &**name).await?),
                }
            }
            Ok(())
        });
        change.await?;
        self.jobs.monitor.load_limits(&self.pool).await?;
        let is_idle = |name: &&String| {
            *name == "failfast" || name.starts_with("checksum_") || name.starts_with("slow_io_")
        };
        let idle = settings.iter().map(|(name, _)| name).filter(is_idle);
        Ok(Reply::Done(
            idle.map(|name| format!("'{name}' is stored, but only OpenZFS acts on it.")).collect(),
        ))
    }
}
