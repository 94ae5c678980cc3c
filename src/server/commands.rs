//! Commands, and what each means for the devices.

use std::collections::{BTreeMap, BTreeSet};

use futures_lite::future::block_on;

use super::devices::Devices;
use super::records::Record;
use super::remembered;
use super::run_directory::{RESTART, RunDirectory, save};
use super::serve::Server;
use crate::disk::System;
use crate::engine::PoolHandle;
use crate::error::{Result, refuse};
use crate::pool::Caller;
use crate::pool::api::{
    Command, DatasetCommand, DatasetInfo, ImportOptions, Property, Query, Reply, Settings, Source,
    Value, VdevCommand,
};
use crate::units::parse_size;

impl Server {
    pub fn execute(&self, command: Command, caller: Caller) -> Result<Reply> {
        let run = |command| block_on(self.pool.execute(command, caller.clone()));
        let mut remarks = Vec::new();
        let reply = match command {
            Command::Status
            | Command::Datasets
            | Command::List(_)
            | Command::Rehearse(_)
            | Command::GetVdevs { .. }
            | Command::PreviewCreate { .. }
            | Command::Errors
            | Command::Holds { .. }
            | Command::Diff { .. }
            | Command::Keys { .. }
            | Command::History => return run(command),
            Command::Dataset(ref dry) if dry.is_dry_run() => return run(command),
            Command::ClearEvents => self.events.lock().clear().map(|()| Reply::Done(Vec::new())),
            Command::SetAtOnce { name, properties } => {
                return self.set_at_once(&name, properties, caller);
            }
            Command::Reguid { .. } => {
                // A crash may leave either guid, so until this is over the pool goes by its name.
                let _turn = self.remembering.lock();
                let remember = |name| {
                    remember_as(name, &self.run, &self.pool, &self.options, self.is_remembered)
                };
                if let Some(cause) = remember(Some(&self.run.pool)) {
                    refuse!("{cause}");
                }
                let reply = run(command);
                remarks.extend(remember(None));
                self.note_events();
                reply
            }
            Command::Dataset(command) => {
                let mut devices = self.devices.lock();
                let Some(devices) = devices.as_mut() else {
                    refuse!("pool '{}' is being exported", self.run.pool)
                };
                let reply = self
                    .take_down_affected(devices, &command, &run)
                    .and_then(|()| run(Command::Dataset(command)));
                remarks = devices.update(self.pool.take_served_changes());
                reply
            }
            // These take no lock: `Clear` must get past a command that waits for a suspended pool.
            _ => {
                let changes_import = match &command {
                    Command::SetPool { properties } => {
                        properties.iter().any(|(name, _)| name == "cachefile")
                    }
                    _ => matches!(command, Command::Vdev(_) | Command::Removal(_)),
                };
                self.refuse_own_volumes(&command)?;
                let reply = run(command);
                self.note_events();
                if changes_import {
                    remarks.extend(self.note_members());
                }
                if let Some(Some(devices)) = self.devices.try_lock().as_deref_mut() {
                    // The list has these changes too.
                    drop(self.pool.take_served_changes());
                    remarks.extend(devices.reconcile(&self.pool.served()));
                }
                reply
            }
        };
        remarks.iter().for_each(|remark| log::warn!("{remark}"));
        match reply? {
            Reply::Done(first) => Ok(Reply::Done([first, remarks].concat())),
            other => Ok(other),
        }
    }

    /// A new size is refused before anything changes. Any other setting is stored, and then fails.
    fn set_at_once(&self, name: &str, properties: Settings, caller: Caller) -> Result<Reply> {
        let with_devices = |check: &dyn Fn(&Devices) -> Result<()>| {
            self.devices.lock().as_ref().map_or(Ok(()), check)
        };
        for (_, size) in properties.iter().filter(|(property, _)| property == "volsize") {
            let size = parse_size(size)?;
            with_devices(&|devices| devices.refuse_resize(name, size))?;
        }
        let shapes = |(property, _): &(String, String)| {
            ["volsize", "readonly", "volmode"].contains(&&**property)
        };
        let reshapes = properties.iter().any(shapes);
        let set = DatasetCommand::Set { name: name.into(), properties };
        let reply = self.execute(Command::Dataset(set), caller)?;
        if reshapes {
            with_devices(&|devices| devices.refuse_lagging(|it| it == name || is_below(it, name)))?;
        }
        Ok(reply)
    }

    /// Saves the member list for the next import. Returns a notice for the user if that fails.
    pub fn note_members(&self) -> Option<String> {
        let _turn = self.remembering.lock();
        remember_members(&self.run, &self.pool, &self.options, self.is_remembered)
    }

    /// Refuses a member that is on one of this pool's volumes, since a write to it would deadlock.
    fn refuse_own_volumes(&self, command: &Command) -> Result<()> {
        let members = match command {
            Command::Vdev(VdevCommand::Add { vdevs, .. }) => {
                vdevs.iter().flat_map(|it| &it.members).collect()
            }
            Command::Vdev(
                VdevCommand::Attach { member, .. }
                | VdevCommand::Replace { member: Some(member), .. },
            ) => vec![member],
            _ => return Ok(()),
        };
        let devices = Vec::from_iter(Record::all(&self.run).iter().map(|it| it.identity.path()));
        if let Some(member) = members.into_iter().find(|it| System::rests_on(it, &devices)) {
            refuse!("{} is on a volume of this same pool", member.display());
        }
        Ok(())
    }

    /// Deletes the devices of the volumes that a command affects. Fails if one is busy.
    fn take_down_affected(
        &self,
        devices: &mut Devices,
        command: &DatasetCommand,
        run: &impl Fn(Command) -> Result<Reply>,
    ) -> Result<()> {
        let list = |name: &str, depth, property: &str| {
            let (names, properties) = (vec![name.into()], vec![property.into()]);
            match run(Command::List(Query { names, depth, properties, ..Query::everything() }))? {
                Reply::Datasets(datasets) => Ok::<_, crate::error::Error>(datasets),
                _ => Ok(Vec::new()),
            }
        };
        let mut names = BTreeSet::new();
        match command {
            _ if command.discards() || matches!(command, DatasetCommand::UnloadKey { .. }) => {
                if let Reply::Affected { names: all, .. } = run(Command::Rehearse(command.clone()))?
                {
                    names.extend(all);
                }
            }
            DatasetCommand::Set { name, properties } => {
                for (property, value) in properties {
                    if property == "volsize" {
                        let found = list(name, Some(0), property)?;
                        if let Some(&Value::Bytes(size)) =
                            property_of(&found, name, property).map(|it| &it.value)
                            && parse_size(value).is_ok_and(|new_size| new_size < size)
                        {
                            names.insert(name.clone());
                        }
                    } else if hiding_value(property) == Some(value) {
                        names.extend(hidden_by(
                            &list(name, None, property)?,
                            name,
                            property,
                            false,
                        ));
                    }
                }
            }
            DatasetCommand::Inherit { name, property, recursive }
            | DatasetCommand::Revert { name, property, recursive } => {
                if let Some(hiding) = hiding_value(property) {
                    let parent = name.rsplit_once('/').map_or(name.as_str(), |(parent, _)| parent);
                    let is_hiding =
                        inherits(&list(parent, Some(0), property)?, name, property, hiding);
                    let below = list(name, None, property)?;
                    if let DatasetCommand::Revert { .. } = command {
                        names.extend(hidden_by_revert(&below, property, is_hiding, *recursive));
                    } else if is_hiding {
                        names.extend(hidden_by(&below, name, property, *recursive));
                    }
                }
            }
            _ => {}
        }
        if names.is_empty() {
            return Ok(());
        }
        devices.refuse_busy(|name| names.contains(name))?;
        devices.take_down(|name| names.contains(name))
    }
}

/// Saves how to import the pool again. Returns a notice for the user if that fails.
pub fn remember_members(
    run: &RunDirectory,
    pool: &PoolHandle,
    first: &ImportOptions,
    for_boot: bool,
) -> Option<String> {
    remember_as(None, run, pool, first, for_boot)
}

/// With a `name`, the pool is to be found by that and not by its guid.
fn remember_as(
    name: Option<&str>,
    run: &RunDirectory,
    pool: &PoolHandle,
    first: &ImportOptions,
    for_boot: bool,
) -> Option<String> {
    let remember = || {
        if let Reply::Status(status) = block_on(pool.execute(Command::Status, Caller::default()))? {
            let mut options = remembered::options_for_next_time(first, &status);
            options.pool = name.map_or(options.pool, String::from);
            save(&run.file(RESTART), &options)?;
            if for_boot {
                remembered::remember(&run.pool, &options)?;
            }
        }
        Ok::<_, crate::error::Error>(())
    };
    remember().err().map(|error| {
        format!("the pool may not be imported automatically after a crash or a boot: {error}")
    })
}

/// The value of `property` that leaves a volume or snapshot without a device.
fn hiding_value(property: &str) -> Option<&'static str> {
    match property {
        "volmode" => Some("none"),
        "snapdev" => Some("hidden"),
        _ => None,
    }
}

fn is_below(name: &str, ancestor: &str) -> bool {
    name.strip_prefix(ancestor).is_some_and(|rest| rest.starts_with(['/', '@']))
}

fn property_of<'a>(
    datasets: &'a [DatasetInfo],
    name: &str,
    property: &str,
) -> Option<&'a Property> {
    let dataset = datasets.iter().find(|dataset| dataset.name == name)?;
    dataset.properties.iter().find(|candidate| candidate.name == property)
}

/// Whether `name` would inherit the value `hiding`.
fn inherits(datasets: &[DatasetInfo], name: &str, property: &str, hiding: &str) -> bool {
    let inherited =
        name.rsplit_once('/').and_then(|(parent, _)| property_of(datasets, parent, property));
    // Snapshots are hidden by default, and volumes are not.
    inherited
        .map_or(property == "snapdev", |inherited| inherited.value == Value::Text(hiding.into()))
}

/// What loses its device when `property` takes its hiding value at `top`.
fn hidden_by(
    datasets: &[DatasetInfo],
    top: &str,
    property: &str,
    overrides_all: bool,
) -> Vec<String> {
    let by_name: BTreeMap<_, _> = datasets.chunks(1).map(|one| (&*one[0].name, one)).collect();
    let follows_top = |head: &str| {
        let current = by_name.get(head).and_then(|one| property_of(one, head, property));
        head == top
            || overrides_all
            || current.is_none_or(|current| match &current.source {
                Source::Local | Source::Received => false,
                Source::Inherited(from) => !is_below(from, top),
                Source::Default | Source::None => true,
            })
    };
    let is_hidden = |name: &&String| {
        let head = name.split('@').next().unwrap_or(name);
        let is_snapshot = head.len() < name.len();
        (head == top || is_below(head, top))
            && (is_snapshot || property == "volmode")
            && follows_top(head)
    };
    datasets.iter().map(|dataset| &dataset.name).filter(is_hidden).cloned().collect()
}

/// What has no device once `property` is reverted at the first of `datasets`, whose parent passes
/// on the hiding value if `is_hiding_above`.
fn hidden_by_revert(
    datasets: &[DatasetInfo],
    property: &str,
    is_hiding_above: bool,
    recursive: bool,
) -> Vec<String> {
    let hiding = hiding_value(property).map(|text| Value::Text(text.into()));
    let mut is_hiding = BTreeMap::new();
    for (index, DatasetInfo { name, properties, .. }) in datasets.iter().enumerate() {
        let own = properties.iter().find(|it| it.name == property).and_then(|it| match it.source {
            _ if recursive || index == 0 => it.received.as_ref(),
            Source::Local | Source::Received => Some(&it.value),
            _ => None,
        });
        let parent = name.rfind(['/', '@']).and_then(|end| is_hiding.get(&name[..end]).copied());
        // A snapshot has no value of its own to revert.
        let inherited = parent.unwrap_or(is_hiding_above && !name.contains('@'));
        is_hiding.insert(name.as_str(), own.map_or(inherited, |own| Some(own) == hiding.as_ref()));
    }
    is_hiding.retain(|name, is_hiding| *is_hiding && (name.contains('@') || property == "volmode"));
    is_hiding.into_keys().map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::api::DatasetKind;

    fn datasets(property: &str) -> Vec<DatasetInfo> {
        let dataset = |(name, value, source): (&str, &str, Source)| DatasetInfo {
            name: name.into(),
            kind: DatasetKind::Volume,
            properties: vec![Property::new(property, Value::Text(value.into()), source)],
        };
        [
            ("p", "none", Source::Local),
            ("p/a", "full", Source::Local),
            ("p/a/own", "dev", Source::Local),
            ("p/a/own/vm", "dev", Source::Inherited("p/a/own".into())),
            ("p/a/own/vm@s", "dev", Source::None),
            ("p/a/vm", "full", Source::Inherited("p/a".into())),
            ("p/a/vm@s", "full", Source::None),
            ("p/ab", "none", Source::Inherited("p".into())),
        ]
        .map(dataset)
        .into()
    }

    #[test]
    fn a_received_value_can_hide() {
        let mut modes = datasets("volmode");
        let below = &mut modes[1..7];
        assert_eq!(hidden_by_revert(below, "volmode", false, true), [""; 0]);
        assert_eq!(hidden_by_revert(below, "volmode", true, false), ["p/a", "p/a/vm", "p/a/vm@s"]);
        below[1].properties[0].received = Some(Value::Text("none".into()));
        assert_eq!(hidden_by_revert(below, "volmode", false, false), [""; 0]);
        assert_eq!(hidden_by_revert(below, "volmode", false, true).len(), 3);
    }

    #[test]
    fn hiding_follows_inheritance() {
        let modes = datasets("volmode");
        assert_eq!(hidden_by(&modes, "p/a", "volmode", false), ["p/a", "p/a/vm", "p/a/vm@s"]);
        assert_eq!(hidden_by(&modes, "p/a", "volmode", true).len(), 6);
        assert_eq!(hidden_by(&datasets("snapdev"), "p/a", "snapdev", false), ["p/a/vm@s"]);
        assert!(inherits(&modes, "p/a", "volmode", "none"));
        assert!(!inherits(&modes, "p/a/own", "volmode", "none"));
        assert!(!inherits(&modes, "p", "volmode", "none"));
        assert!(inherits(&modes, "p", "snapdev", "hidden"));
    }
}
