//! Keeps the ublk devices, their links and the NBD exports in step with the pool.
//!
//! Invariants:
//! - A device is recorded before it is started and until it is deleted, so the
//!   next server finds every one that could have a client.
//! - A dead server's device is served again only if its volume holds just what
//!   that server had acknowledged. Otherwise it is deleted.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::links::{self, Owner};
use super::records::Record;
use super::run_directory::{NBD_SOCKET, RunDirectory};
use super::udev;
use crate::disk::System;
use crate::error::{Error, Result, refuse};
use crate::format::Guid;
use crate::frontend::Workers;
use crate::frontend::nbd::Exports;
use crate::frontend::ublk::{Device, Driver, Shape};
use crate::pool::{Served, ServedChanges};
use crate::units::format_size;
use crate::volume::Volume;

/// How long to wait for a device to be closed. Programs that udev runs open it briefly.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(2);
/// Deleting or resuming a device is mostly waiting, so this many go at once.
const AT_ONCE: usize = 16;

struct Attached {
    device: Device,
    record: Record,
    /// `Served::owner`, as last applied.
    owner: Option<String>,
}

struct Entry {
    served: Served,
    attached: Option<Attached>,
    /// What the user was last told about it, so as not to say it after every command.
    remark: Option<String>,
}

impl Entry {
    fn shape(&self) -> Shape {
        Shape::of(&*self.served.volume, self.served.has_partitions)
    }
}

pub struct Devices {
    run: RunDirectory,
    workers: Arc<Workers<Volume>>,
    exports: Arc<Exports<Volume>>,
    /// The ublk driver, or why it is unavailable.
    driver: Result<Driver>,
    entries: BTreeMap<Guid, Entry>,
    /// Those that were taken down for a command, which may then leave them as they were.
    taken_down: Vec<Served>,
    is_started: bool,
}

impl Devices {
    pub fn new(
        run: RunDirectory,
        workers: Arc<Workers<Volume>>,
        exports: Arc<Exports<Volume>>,
    ) -> Self {
        let (driver, entries) = (Driver::load(), BTreeMap::new());
        Self { run, workers, exports, driver, entries, taken_down: Vec::new(), is_started: false }
    }

    /// Deletes a dead server's devices.
    pub fn fail_waiting(&self) -> Result<Vec<String>> {
        let why = "the pool may not hold what the last server had served";
        let remarks = Record::all(&self.run).into_iter().map(|record| self.fail(&record, why));
        remarks.filter_map(Result::transpose).collect()
    }

    fn fail(&self, record: &Record, why: &str) -> Result<Option<String>> {
        let driver = self.driver.as_ref().ok().filter(|driver| driver.exists(record.identity));
        driver.map(|driver| driver.delete(record.identity)).transpose()?;
        erase(&self.run, record);
        let (device, name) = (record.identity.path(), &record.name);
        Ok(driver.map(|_| {
            format!(
                "{} ({name}) was deleted, because {why}; unmount or restart whatever used it",
                device.display()
            )
        }))
    }

    /// Resumes the devices that are recorded, and adds the rest.
    pub fn start(&mut self, served: &[Served]) -> Result<Vec<String>> {
        let mut remarks = Vec::new();
        let records = Record::all(&self.run);
        for (record, outcome) in
            records.iter().zip(in_parallel(&records, |it| self.resume(it, served)))
        {
            match outcome {
                Ok(entry) => drop(self.entries.insert(record.guid, entry)),
                Err(error) => {
                    remarks.extend(self.fail(record, &format!("it could not resume ({error})"))?)
                }
            }
        }
        remarks.extend(self.reconcile(served));
        if let (Err(error), true) = (&self.driver, served.is_empty()) {
            remarks.push(self.without_ublk("volumes are", error));
        }
        self.is_started = true;
        Ok(remarks)
    }

    fn resume(&self, record: &Record, served: &[Served]) -> Result<Entry> {
        let Some(served) = served.iter().find(|served| served.guid == record.guid) else {
            refuse!("its volume is no longer served");
        };
        let driver = self.driver.as_ref().map_err(Error::clone)?;
        let device =
            driver.recover(&*self.workers, record.identity, &served.volume, record.shape)?;
        log::info!("resumed {} for {}", record.identity.kernel_name(), served.name);
        let attached = Some(Attached { device, record: record.clone(), owner: None });
        Ok(Entry { served: served.clone(), attached, remark: None })
    }

    /// The kernel's names of the devices that could be slow to resume after a handover.
    pub fn lacking_spare_tags(&self) -> Vec<String> {
        let attached = self.entries.values().filter_map(|entry| entry.attached.as_ref());
        let is_needed = self.driver.as_ref().is_ok_and(Driver::needs_spare_tags);
        attached.filter(|_| is_needed).map(|it| it.record.identity.kernel_name()).collect()
    }

    /// Fails, naming the holder, if any of the chosen volumes is in use.
    pub fn refuse_busy(&self, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let chosen: Vec<_> =
            self.entries.values().filter(|entry| is_chosen(&entry.served.name)).collect();
        let over_nbd = || {
            chosen.iter().find_map(|entry| {
                let client = System::describe_process(
                    self.exports.client_of(&entry.served.volume)?.cast_unsigned(),
                );
                Some(format!(
                    "volume '{}' is busy: {client} is connected to it over NBD",
                    entry.served.name
                ))
            })
        };
        let attached: Vec<_> = chosen.iter().filter_map(|entry| entry.attached.as_ref()).collect();
        let paths: Vec<_> =
            attached.iter().map(|attached| attached.record.identity.path()).collect();
        let over_ublk = || {
            let (index, holder) = System::find_use(&paths)?;
            Some(format!(
                "volume '{}' ({}) is busy: {holder}",
                attached[index].record.name,
                paths[index].display()
            ))
        };
        lasting(|| over_nbd().or_else(over_ublk)).map_or(Ok(()), |busy| Err(Error::Refused(busy)))
    }

    /// Fails if a volume's device is in use, and so could not take the new size.
    pub fn refuse_resize(&self, name: &str, size: u64) -> Result<()> {
        let entry = self.entries.values().find(|entry| entry.served.name == name);
        let attached = entry.and_then(|entry| entry.attached.as_ref());
        let (Some(Attached { device, record, .. }), Ok(driver)) = (attached, &self.driver) else {
            return Ok(());
        };
        if record.shape.size == size || driver.can_resize(device) {
            return Ok(());
        }
        let path = [record.identity.path()];
        match lasting(|| System::find_use(&path)) {
            Some((_, holder)) => refuse!(
                "dataset is busy: this kernel cannot resize {} while it is in use ({holder})",
                path[0].display()
            ),
            None => Ok(()),
        }
    }

    /// Fails if the device of a chosen volume is not as its properties say.
    pub fn refuse_lagging(&self, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let lags = |entry: &&Entry| {
            is_chosen(&entry.served.name)
                && entry.attached.as_ref().is_some_and(|it| it.record.shape != entry.shape())
        };
        match self.entries.values().find(lags) {
            Some(Entry { remark, .. }) => refuse!(
                "the property is set, but {}",
                remark.as_deref().unwrap_or("the device has not followed")
            ),
            None => Ok(()),
        }
    }

    /// Writes back the dirty pages that deleting a busy device would discard.
    ///
    /// A child process does it: if the server were killed while waiting on its own device, it could
    /// never exit.
    pub fn write_back(&self) {
        let attached = self.entries.values().filter_map(|entry| entry.attached.as_ref());
        let paths: Vec<_> = attached.map(|attached| attached.record.identity.path()).collect();
        if paths.is_empty() {
            return;
        }
        let mut child = Command::new("/proc/self/exe");
        match child.arg0("zublk").args(["helper", "write-back"]).args(paths).status() {
            Ok(status) if status.success() => {}
            Ok(status) => log::error!("not every page cache was written back ({status})"),
            Err(error) => log::error!("cannot write the page caches back: {error}"),
        }
    }

    /// When it succeeds, none of the chosen volumes has a request in flight.
    pub fn take_down(&mut self, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let chosen = self.entries.extract_if(.., |_, entry| is_chosen(&entry.served.name));
        let chosen: Vec<_> = chosen.map(|(_, entry)| entry).collect();
        self.taken_down.extend(chosen.iter().map(|entry| entry.served.clone()));
        self.take_down_entries(chosen)
    }

    /// Those that cannot be taken down go back among the entries.
    fn take_down_entries(&mut self, mut chosen: Vec<Entry>) -> Result<()> {
        // Every device is deleted before any is waited for, since a hanging member may end the wait.
        let outcomes = in_parallel(&chosen, |entry| self.delete_device(entry));
        for (entry, outcome) in chosen.drain(..).zip(&outcomes) {
            if outcome.is_err() {
                self.exports.retract(&entry.served.name);
                self.entries.insert(entry.served.guid, entry);
                continue;
            }
            self.exports.withdraw(&entry.served.name, &entry.served.volume);
            if let Some(attached) = entry.attached {
                attached.device.drain();
            }
        }
        outcomes.into_iter().collect()
    }

    fn delete_device(&self, entry: &Entry) -> Result<()> {
        if let (Some(Attached { record, .. }), Ok(driver)) = (&entry.attached, &self.driver) {
            driver.delete(record.identity)?;
            erase(&self.run, record);
        }
        Ok(())
    }

    /// Makes the devices and exports match `served`. Returns any new notices for the user.
    pub fn reconcile(&mut self, served: &[Served]) -> Vec<String> {
        self.taken_down.clear();
        let gone = self.entries.keys().map(|&guid| (guid, None));
        self.update(gone.chain(served.iter().map(|it| (it.guid, Some(it.clone())))).collect())
    }

    /// Like [`Self::reconcile`], but looks only at what has changed or was taken down.
    pub fn update(&mut self, mut changes: ServedChanges) -> Vec<String> {
        // Volumes that lack a device try again once there is a driver, or the kernel has room.
        let mut may_retry = !self.taken_down.is_empty();
        if self.driver.is_err() {
            self.driver = Driver::open();
            may_retry = self.driver.is_ok();
        }
        let mut unchanged = std::mem::take(&mut self.taken_down);
        if may_retry {
            let lacking = self.entries.values().filter(|entry| entry.attached.is_none());
            unchanged.extend(lacking.map(|entry| entry.served.clone()));
        }
        unchanged.into_iter().for_each(|it| _ = changes.entry(it.guid).or_insert(Some(it)));

        let mut gone = Vec::new();
        for (guid, wanted) in &changes {
            let Some(Entry { served, .. }) = self.entries.get(guid) else { continue };
            match wanted.as_ref().filter(|wanted| Arc::ptr_eq(&wanted.volume, &served.volume)) {
                Some(wanted) if wanted.name == served.name => {}
                Some(_) => self.exports.retract(&served.name),
                None => gone.extend(self.entries.remove(guid)),
            }
        }
        let mut remarks =
            Vec::from_iter(self.take_down_entries(gone).err().map(|error| error.to_string()));
        let mut served: Vec<_> = changes.values().flatten().collect();
        served.sort_by_key(|served| &served.name);
        self.exports
            .offer(served.iter().map(|served| (served.name.clone(), served.volume.clone())));
        // Old links and records go first: a new name or id may be one that was just given up.
        for wanted in &served {
            let Some(entry) = self.entries.get_mut(&wanted.guid) else { continue };
            if let Some(lost) = entry.attached.take_if(|attached| !attached.device.is_served()) {
                log::warn!("another program stopped {}", lost.record.identity.kernel_name());
                let _ = self.driver.as_ref().map(|driver| driver.delete(lost.record.identity));
                erase(&self.run, &lost.record);
            }
            if let Some(Attached { record, .. }) = &entry.attached
                && wanted.name != record.name
            {
                links::remove(Path::new(links::ROOT), &record.name, &record.identity.path());
            }
        }
        // Volumes that lack a device for one reason share a remark.
        let mut lacking = BTreeMap::<String, (Error, Vec<&str>)>::new();
        for served in served {
            let new = || Entry { served: served.clone(), attached: None, remark: None };
            let mut entry = self.entries.remove(&served.guid).unwrap_or_else(new);
            entry.served = served.clone();
            let problem = self.bring_up_to_date(&mut entry).err();
            let before =
                std::mem::replace(&mut entry.remark, problem.as_ref().map(Error::to_string));
            match problem.filter(|_| entry.remark != before) {
                Some(error) if entry.attached.is_none() => {
                    lacking
                        .entry(error.to_string())
                        .or_insert((error, Vec::new()))
                        .1
                        .push(&served.name);
                }
                Some(error) => remarks.push(format!("{}: {error}", served.name)),
                None => {}
            }
            self.entries.insert(served.guid, entry);
        }
        // That there is no driver at all was said at the import.
        lacking.retain(|_, _| !self.is_started || self.driver.is_ok());
        remarks.extend(lacking.values().map(|(error, names)| match names[..] {
            [name] => self.without_ublk(&format!("{name} is"), error),
            _ => self.without_ublk(&format!("{} volumes are", names.len()), error),
        }));
        remarks
    }

    fn without_ublk(&self, subject: &str, cause: &Error) -> String {
        let socket = self.run.file(NBD_SOCKET);
        format!("{subject} served over NBD alone, at {}: {cause}", socket.display())
    }

    fn bring_up_to_date(&self, entry: &mut Entry) -> Result<()> {
        let driver = self.driver.as_ref().map_err(Error::clone)?;
        let reshaped = self.reshape(driver, entry);
        let owner = entry.served.owner.as_deref().map(Owner::parse).transpose();
        let known_owner = owner.clone().ok().flatten().unwrap_or_default();
        let attached = match entry.attached.take() {
            Some(attached) => attached,
            None => self.add(driver, entry, known_owner)?,
        };
        let Attached { record, owner: applied, .. } = entry.attached.insert(attached);
        let (identity, served) = (record.identity, &entry.served);
        if record.name != served.name {
            let old_name = std::mem::replace(&mut record.name, served.name.clone());
            record.save(&self.run)?;
            links::tell_udev(identity);
            udev::give_back_link(&self.run, &old_name);
            udev::claim_link(&self.run, &served.name);
        }
        links::create(Path::new(links::ROOT), &served.name, &identity.path())?;
        if *applied != served.owner {
            known_owner.announce(identity)?;
            known_owner.apply(identity)?;
            owner?;
            applied.clone_from(&served.owner);
        }
        reshaped
    }

    fn add(&self, driver: &Driver, entry: &Entry, owner: Owner) -> Result<Attached> {
        let Served { name, guid, volume, .. } = &entry.served;
        let identity = driver.add(&*self.workers)?;
        let record = Record { identity, guid: *guid, name: name.clone(), shape: entry.shape() };
        // udev tells systemd of the link as soon as the device starts.
        let prepared = record.save(&self.run).and_then(|()| owner.announce(identity));
        udev::claim_link(&self.run, name);
        let linked =
            prepared.and_then(|()| links::create(Path::new(links::ROOT), name, &identity.path()));
        match linked.and_then(|()| driver.start(&*self.workers, identity, volume, record.shape)) {
            Ok(device) => Ok(Attached { device, record, owner: None }),
            Err(error) => {
                driver.delete(identity)?;
                erase(&self.run, &record);
                Err(error)
            }
        }
    }

    /// Resizes a device that no longer fits its volume, or else deletes it if it is idle.
    fn reshape(&self, driver: &Driver, entry: &mut Entry) -> Result<()> {
        let (wanted, was_told) = (entry.shape(), entry.remark.is_some());
        let Some(Attached { device, record, .. }) = &mut entry.attached else { return Ok(()) };
        if record.shape.size != wanted.size && driver.resize(device, wanted.size)? {
            record.shape.size = wanted.size;
            record.save(&self.run)?;
        }
        if record.shape == wanted {
            return Ok(());
        }
        let path = [record.identity.path()];
        let holder =
            if was_told { System::find_use(&path) } else { lasting(|| System::find_use(&path)) };
        if let Some((_, holder)) = holder {
            let (kept, why) = match record.shape {
                Shape { size, .. } if size != wanted.size => {
                    (format!("its size of {}", format_size(size)), "this kernel cannot resize")
                }
                Shape { is_read_only, .. } if is_read_only != wanted.is_read_only => {
                    ("its old readonly flag".into(), "ublk cannot change")
                }
                _ => ("its old volmode".into(), "ublk cannot change"),
            };
            refuse!(
                "{} keeps {kept}, because {why} a device that is in use ({holder}); \
                 once it is idle, run 'zublk pool sync'",
                path[0].display()
            );
        }
        self.delete_device(entry)?;
        if let Some(old) = entry.attached.take() {
            old.device.drain();
        }
        Ok(())
    }
}

/// Removes the traces of a device that is gone.
pub fn erase(run: &RunDirectory, record: &Record) {
    links::remove(Path::new(links::ROOT), &record.name, &record.identity.path());
    record.remove(run);
    udev::give_back_link(run, &record.name);
}

fn in_parallel<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> U + Sync) -> Vec<U> {
    std::thread::scope(|scope| {
        let share = items.len().div_ceil(AT_ONCE).max(1);
        let threads =
            items.chunks(share).map(|some| scope.spawn(|| Vec::from_iter(some.iter().map(&work))));
        let threads = Vec::from_iter(threads).into_iter();
        threads.flat_map(|thread| thread.join().expect("a panic ends the server")).collect()
    })
}

/// What `look` finds, if it still finds it after a short wait.
fn lasting<T>(look: impl Fn() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + HOLDER_TIMEOUT;
    loop {
        match look() {
            Some(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(50)),
            found => return found,
        }
    }
}
