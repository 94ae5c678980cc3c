//! Taking a stream in, one snapshot after another.
//!
//! The stream is not trusted. Its names stay beneath the destination, its records are applied only
//! to a partial dataset, and nothing is destroyed for it before its checksums have been verified.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::blocks::Blocks;
use super::input::Input;
use super::raw::receive_raw;
use super::steps::{Arrival, Partial, Remainder};
use super::tree::{Names, Phase, Tree};
use super::{Devices, Peer, reading};
use crate::dataset::encryption::{Arriving, Choice, check_location};
use crate::dataset::property::Incoming;
use crate::dataset::{Destination, Fields, Geometry, Image, Reached, name, zvol};
use crate::engine::PoolHandle;
use crate::error::{Context, Error, Result, refuse};
use crate::format::crypt::KeyPhys;
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{
    Begin, Member, Package, Position, RawBegin, Record, Snapshot, feature, flag,
};
use crate::format::{Guid, zap};
use crate::pool::Caller;
use crate::pool::api::{DatasetCommand, Naming, Notice, ReceiveRequest};
use crate::units::parse_size;

/// Any more are left out.
const MAX_WARNINGS: usize = 1000;
/// How many may get new properties in one txg.
const SNAPSHOTS_AT_ONCE: usize = 256;

struct Receive<'a, P, D> {
    pool: &'a PoolHandle,
    peer: &'a P,
    devices: &'a D,
    input: Input<'a, P>,
    request: ReceiveRequest,
    /// From the request's overrides, which no longer have them.
    origin: Option<String>,
    block_size: Option<usize>,
    choice: Choice,
    /// The datasets that raw streams have changed, with the keys that those brought.
    raw_heads: BTreeMap<String, KeyPhys>,
    /// Until the history has recorded the command.
    caller: Caller,
    warnings: BTreeSet<String>,
    /// Whether a dry run has passed a snapshot, on which later ones may depend.
    has_pretended: bool,
}

/// A package's description, indexed by the guids of its snapshots.
struct Described {
    package: Package,
    places: BTreeMap<Guid, BTreeMap<usize, usize>>,
}

impl Described {
    fn new(package: Package) -> Self {
        let mut places = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (number, member) in package.members.iter().enumerate() {
            for (index, snapshot) in member.snapshots.iter().enumerate() {
                places.entry(snapshot.guid).or_default().insert(number, index);
            }
        }
        Self { package, places }
    }

    /// A tree can hold several copies of a snapshot, so the guid alone does not tell the member.
    fn find(&self, path: &str, guid: Guid) -> Option<(&Member, &Snapshot)> {
        let places = self.places.get(&guid)?.iter();
        let mut members = places.map(|(&number, &index)| (&self.package.members[number], index));
        let (member, index) = members.find(|(member, _)| member.name == path)?;
        Some((member, &member.snapshots[index]))
    }
}

fn action(begin: &Begin) -> &'static str {
    match begin.from {
        _ if begin.features & feature::RESUMING != 0 => "cannot receive resume stream",
        Some(_) if begin.flags & flag::CLONE == 0 => "cannot receive incremental stream",
        _ => "cannot receive new filesystem stream",
    }
}

impl<P: Peer, D: Devices> Receive<'_, P, D> {
    async fn warn(&mut self, warning: String) -> Result<()> {
        if self.warnings.len() < MAX_WARNINGS && self.warnings.insert(warning.clone()) {
            self.peer.tell(Notice::Warning(warning)).await?;
        }
        Ok(())
    }

    async fn run(&mut self) -> Result<()> {
        let place = || "cannot receive";
        let Record::Begin(begin) = self.input.next().await.at(place)? else {
            refuse!("cannot receive: the stream does not begin with a snapshot");
        };
        let names = Names::new(&self.request, &begin.name).at(place)?;
        if !begin.is_package {
            return self.one(&names, None, begin.clone()).await.at(|| action(&begin));
        }
        let described = Described::new(Package::decode(self.input.payload()).at(place)?);
        let Package { is_recursive, from, members, .. } = &described.package;
        let is_named = self.request.destination.contains('@');
        let too_many = "cannot receive: cannot specify snapshot name for multi-snapshot stream";
        if is_named && (*is_recursive || members.is_empty()) {
            refuse!("{too_many}");
        }
        let tree = (*is_recursive && from.is_some() && !self.request.dry_run)
            .then(|| Tree::new(&described.package, &names, self.request.force))
            .transpose()
            .at(place)?;
        if let Some(tree) = &tree {
            tree.follow(self.pool, self.peer, self.devices, Phase::Before).await?;
        }
        let mut is_first = true;
        while let Record::Begin(begin) = self.input.next().await.at(place)? {
            if !std::mem::take(&mut is_first) && is_named {
                refuse!("{too_many}");
            }
            let mut outcome = self.one(&names, Some(&described), begin.clone()).await;
            if *is_recursive {
                outcome = outcome.at(|| begin.name.escape_debug());
            }
            outcome.at(|| action(&begin))?;
        }
        self.rejoin_roots(&described.package, &names).await?;
        let Some(tree) = tree else { return Ok(()) };
        let followed = tree.follow(self.pool, self.peer, self.devices, Phase::After).await;
        self.update_snapshots(&names, members).await.at(place)?;
        followed
    }

    /// Gives the snapshots that were here before the stream the properties that they have now.
    async fn update_snapshots(&mut self, names: &Names, members: &[Member]) -> Result<()> {
        for member in members {
            for snapshots in member.snapshots.chunks(SNAPSHOTS_AT_ONCE) {
                let (head, snapshots) = (names.local(&member.name)?, snapshots.to_vec());
                let update =
                    self.pool.call(async move |it| it.update_snapshots(&head, snapshots).await);
                for remark in update.await? {
                    self.warn(remark).await?;
                }
            }
        }
        Ok(())
    }

    async fn rejoin_roots(&mut self, package: &Package, names: &Names) -> Result<()> {
        let heirs =
            package.members.iter().filter(|it| !it.is_encryption_root && it.origin.is_none());
        let mut heirs = Vec::from_iter(heirs.filter_map(|it| names.local(&it.name).ok()));
        heirs.retain(|name| *name != names.top);
        heirs.sort();
        if self.raw_heads.is_empty() || heirs.is_empty() {
            return Ok(());
        }
        let received = std::mem::take(&mut self.raw_heads);
        let rejoin = self
            .pool
            .call(async move |it| it.rejoin_roots(&heirs, &received).await.map(|()| Vec::new()));
        for remark in self.devices.replace(&[], rejoin).await? {
            self.warn(remark).await?;
        }
        Ok(())
    }

    /// Takes what concerns encryption out of the properties that came with a stream.
    fn arriving(
        &self,
        begin: &Begin,
        is_top: bool,
        received: Option<&mut Fields>,
    ) -> Result<Arriving> {
        let is_raw = begin.features & feature::RAW != 0;
        let mut arriving = Arriving {
            raw: is_raw.then(|| RawBegin::decode(self.input.payload())).transpose()?,
            ..Arriving::default()
        };
        if is_raw && self.block_size.is_some() {
            refuse!("the block size of a raw stream cannot be changed");
        }
        if is_top {
            (arriving.choice, arriving.key) = (self.choice.clone(), self.request.key.clone());
        }
        let Some(received) = received else { return Ok(arriving) };
        let location = received.get("keylocation").and_then(zap::Value::as_string);
        received.retain(|name, _| !Choice::PROPERTIES.contains(&&**name) && name != "pbkdf2salt");
        let is_excluded = |name: &str| self.request.excluded.iter().any(|it| it == name);
        if is_raw && !is_excluded("keylocation") {
            let sent = location.filter(|it| check_location(it).is_ok());
            arriving.choice.location = arriving.choice.location.or(sent);
        } else if !is_raw
            && !is_excluded("encryption")
            && self.choice.suite.is_none()
            && self.choice.format.is_none()
        {
            // Being unencrypted is one of the properties that were sent.
            arriving.choice.suite = Some(None);
        }
        Ok(arriving)
    }

    /// An incremental stream's dataset may be one that could not yet be given its new name.
    async fn locate(&self, names: &Names, head: String, from: Guid) -> Result<String> {
        let top = names.top.clone();
        let found = self.pool.call(async move |engine| {
            let dsl = &engine.pool.dsl;
            let has_it = |id: &_| dsl.snapshot_with_guid(*id, from).is_some();
            let (false, Ok(top)) = (dsl.find(&head).is_ok_and(|id| has_it(&id)), dsl.find(&top))
            else {
                return Ok(head);
            };
            let below = dsl.visible(dsl.dataset(top)?.phys.dir).into_iter();
            match Vec::from_iter(below.filter(has_it))[..] {
                [] => Ok(head),
                [only] => Ok(dsl.name(only)),
                _ => {
                    refuse!("several datasets have its incremental source; rename one to '{head}'")
                }
            }
        });
        found.await
    }

    async fn arrival(
        &mut self,
        names: &Names,
        described: Option<&Described>,
        begin: Begin,
    ) -> Result<Arrival> {
        if !matches!(begin.kind, ObjsetKind::Volume | ObjsetKind::Filesystem) || begin.to.0 == 0 {
            refuse!("it is not of a volume or a file system");
        }
        let is_resumed = begin.features & feature::RESUMING != 0;
        let resumed = is_resumed.then(|| Position::decode(self.input.payload())).transpose()?;
        let (path, own) = name::split(&begin.name);
        let mut head = names.local(path)?;
        let is_top = head == names.top;
        if let Some(from) = begin.from.filter(|_| !is_top && begin.flags & flag::CLONE == 0) {
            let found = self.locate(names, head.clone(), from).await?;
            // One that has the name of another of the stream's datasets is that one.
            let mut members = described.into_iter().flat_map(|it| &it.package.members);
            if found != head && !members.any(|it| names.local(&it.name).is_ok_and(|it| it == found))
            {
                head = found;
            }
        }
        let request = &self.request;
        let (member, snapshot) = described.and_then(|it| it.find(path, begin.to)).unzip();
        // Below the top, an override takes effect by being inherited.
        let (overrides, mut excluded) = (request.overrides.clone(), request.excluded.clone());
        excluded.extend(overrides.iter().filter(|_| !is_top).map(|(name, _)| name.clone()));
        let holds = snapshot.filter(|_| !request.skip_holds).map(|it| it.holds.keys().cloned());
        let mut received = member.and_then(|it| it.properties.clone());
        let encryption = self.arriving(&begin, is_top, received.as_mut())?;
        Ok(Arrival {
            to: Destination {
                encryption,
                head,
                snapshot: name::split(&request.destination).1.or(own).unwrap_or_default().into(),
                origin: self.origin.take().filter(|_| !is_resumed),
                force: request.force,
                is_resumable: request.resumable,
                make_parents: request.naming == Naming::AllButPool,
            },
            properties: Incoming {
                received,
                overrides: if is_top { overrides } else { Vec::new() },
                excluded,
            },
            snapshot_properties: Incoming {
                received: snapshot.map(|it| it.properties.clone()).filter(|it| !it.is_empty()),
                ..Incoming::default()
            },
            holds: holds.into_iter().flatten().collect(),
            begin,
            resumed,
        })
    }

    async fn one(
        &mut self,
        names: &Names,
        described: Option<&Described>,
        begin: Begin,
    ) -> Result<()> {
        let first_byte = self.input.bytes;
        let may_skip = described.is_some() || begin.from.is_some();
        let arrival = Arc::new(self.arrival(names, described, begin).await?);
        let (own, is_dry_run) = (arrival.clone(), self.request.dry_run);
        let into = format!("{}@{}", arrival.to.head, arrival.to.snapshot);
        name::check(&into)?;
        let rehearsal =
            self.pool.call(async move |it| it.rehearse_receive(&own, may_skip, is_dry_run).await);
        let affected = if self.has_pretended { Some(Vec::new()) } else { rehearsal.await? };
        let (name, is_incremental) = (arrival.begin.name.clone(), arrival.begin.from.is_some());
        self.peer.tell(Notice::Receiving { name, into: into.clone(), is_incremental }).await?;
        let Some(affected) = affected else {
            self.peer
                .tell(Notice::Changed(format!("snap {into} already exists; ignoring")))
                .await?;
            return self.input.skip().await;
        };
        if is_dry_run {
            self.has_pretended = true;
            return self.input.skip().await;
        }
        self.devices.refuse_busy(&affected)?;
        let own = arrival.clone();
        let partial = self.pool.call(async move |engine| engine.begin_receive(&own).await).await?;
        let id = partial.id;
        let error = match self.fill_and_finish(partial, &arrival).await {
            Ok(warnings) => {
                for warning in warnings {
                    self.warn(warning).await?;
                }
                let bytes = self.input.bytes - first_byte;
                return self.peer.tell(Notice::Received { bytes }).await;
            }
            Err(error) => error,
        };
        // If this fails, the engine does it when it can.
        let remaining = self.pool.call(async move |engine| {
            engine.settle_receives().await?;
            let dsl = &engine.pool.dsl;
            let Ok(head) = dsl.head_of_partial(id) else { return Ok(None) };
            let remains = dsl.partial_of(head) == Some(id) && !dsl.is_pinned(id);
            Ok(remains.then(|| (dsl.name(head), dsl.resume_token(id))))
        });
        match remaining.await {
            Ok(Some((name, None))) => {
                let abort = DatasetCommand::AbortReceive { name: name.clone() };
                if let Err(cause) = self.devices.execute(abort).await {
                    let advice = format!("drop it later with 'zublk vol receive -A {name}'");
                    self.warn(format!("what has come stays ({cause}); {advice}")).await?;
                }
                Err(error)
            }
            Ok(Some((_, Some(token)))) => Err(Error::Failed(format!(
                "{error}.\nPartially received snapshot is saved.\nA resuming stream can be \
                 generated on the sending system by running:\n    zfs send -t {token}"
            ))),
            _ => Err(error),
        }
    }

    /// The partial dataset is no longer pinned when this returns.
    async fn fill_and_finish(
        &mut self,
        partial: Partial,
        arrival: &Arc<Arrival>,
    ) -> Result<Vec<String>> {
        let remainder = match (&arrival.to.encryption.raw, arrival.begin.kind) {
            (Some(raw), _) => {
                self.raw_heads.insert(arrival.to.head.clone(), raw.key.clone());
                receive_raw(self.pool, &mut self.input, &partial, arrival, raw).await?
            }
            (None, ObjsetKind::Volume) => self.volume(&partial).await?,
            _ => self.filesystem(&partial).await?,
        };
        let (id, own) = (partial.id, arrival.clone());
        let affected = self.pool.call(async move |it| it.rehearse_finish(id, &own).await).await?;
        let (own, caller) = (arrival.clone(), std::mem::take(&mut self.caller));
        let finish = self
            .pool
            .call(async move |it| it.finish_receive(partial, &own, remainder, caller).await);
        self.devices.replace(&affected, finish).await
    }

    async fn filesystem(&mut self, partial: &Partial) -> Result<Remainder> {
        let (pipeline, mut image) = (&self.pool.pipeline, None);
        loop {
            let record = self.input.next().await?;
            if record == Record::End {
                return Ok(Remainder::Filesystem(image));
            }
            let image = match &mut image {
                Some(image) => image,
                None => {
                    let load = Image::load(
                        pipeline.store.clone(),
                        partial.root,
                        partial.encryption.clone(),
                    );
                    image.insert(reading(pipeline, load).await?)
                }
            };
            image.apply(record, self.input.payload())?;
        }
    }

    async fn volume(&mut self, partial: &Partial) -> Result<Remainder> {
        let mut blocks = None;
        let taken = self.volume_records(partial, &mut blocks).await;
        // What came before a failure is kept too, for a receive that is resumed.
        let written = match &mut blocks {
            Some(blocks) => blocks.drain().await,
            None => Ok(()),
        };
        written.and(taken)
    }

    async fn volume_records(
        &mut self,
        partial: &Partial,
        blocks: &mut Option<Blocks>,
    ) -> Result<Remainder> {
        let (mut size, mut block_size, mut intake) = (None, None, None);
        let first_byte = self.input.bytes;
        loop {
            match (self.input.next().await?, &mut *blocks) {
                (Record::Write(write), Some(blocks)) if write.object == zvol::DATA => {
                    let position = Position { object: zvol::DATA, offset: write.offset };
                    let bytes = partial.bytes.saturating_add(self.input.bytes - first_byte);
                    blocks.write(&write, self.input.payload(), Reached { position, bytes }).await?;
                }
                (Record::Free { object: zvol::DATA, offset, length }, Some(blocks)) => {
                    blocks.free(offset, length).await?;
                }
                (Record::Object(object), None)
                    if (object.id, object.object_type) == (zvol::DATA, ObjectType::ZVOL)
                        && Geometry::is_block_size(object.block_size) =>
                {
                    let (id, sent, chosen) = (partial.id, object.block_size, self.block_size);
                    let opened =
                        self.pool.call(async move |it| it.open_intake(id, sent, chosen).await);
                    let (opened, end_of_data) = opened.await?;
                    *blocks = Some(Blocks::new(&self.pool.pipeline, opened.clone(), end_of_data));
                    (block_size, intake) = (Some(sent), Some(opened));
                }
                (Record::Object(object), _) if object.id == zvol::PROPERTIES => {}
                (Record::Free { object: zvol::PROPERTIES, .. }, _) => {}
                (Record::Write(write), _)
                    if (write.object, write.offset) == (zvol::PROPERTIES, 0)
                        && write.length <= zap::MICRO_MAX =>
                {
                    let mut block = vec![0; write.length];
                    write.expand(self.input.payload(), &mut block)?;
                    size = Some(Geometry::size_in(&block)?);
                }
                (Record::FreeObjects { first, count }, _)
                    if first > zvol::PROPERTIES
                        || first.0.saturating_add(count) <= zvol::DATA.0 => {}
                (Record::End, _) => return Ok(Remainder::Volume { size, block_size, intake }),
                (record, _) => refuse!("a volume's stream has no place for the record {record:?}"),
            }
        }
    }
}

pub async fn receive(
    pool: &PoolHandle,
    mut request: ReceiveRequest,
    caller: Caller,
    peer: &impl Peer,
    devices: &impl Devices,
) -> Result<()> {
    let mut take = |name: &str| {
        let index = request.overrides.iter().position(|(own, _)| own == name)?;
        Some(request.overrides.remove(index))
    };
    let (origin, block_size) = (take("origin"), take("volblocksize"));
    let choice;
    (choice, request.overrides) = Choice::take(&request.overrides).at(|| "cannot receive")?;
    let mut own = request.clone();
    own.overrides.extend(block_size.clone());
    let checked = pool.call(async move |engine| {
        let dsl = &engine.pool.dsl;
        if !own.dry_run {
            engine.pool.check_writable()?;
        }
        if own.naming != Naming::Nothing {
            dsl.find(&own.destination)?;
        }
        dsl.check_overrides(&own.overrides, &own.excluded)
    });
    checked.await.at(|| "cannot receive")?;
    let block_size = block_size.map(|(_, size)| parse_size(&size)).transpose()?;
    let mut receive = Receive {
        pool,
        peer,
        devices,
        input: Input::new(peer, request.resumable),
        request,
        origin: origin.map(|(_, name)| name),
        block_size: block_size.map(|size| size as usize),
        choice,
        raw_heads: BTreeMap::new(),
        caller,
        warnings: BTreeSet::new(),
        has_pretended: false,
    };
    receive.run().await
}
