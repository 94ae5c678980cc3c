//! Which snapshots a send carries, in what order, and what it says about them.

use std::collections::{BTreeMap, BTreeSet};

use crate::dataset::{Dsl, Pin, Point, name};
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::crypt::KeyPhys;
use crate::format::dsl::DATASET_CASE_INSENSITIVE;
use crate::format::feature::Feature;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{
    Begin, HEADER_SIZE, Member, Package, Position, Snapshot, Token, feature, flag,
};
use crate::format::{Guid, ObjectId, Txg};
use crate::object::Encryption;
use crate::pool::api::{SendOptions, SendRequest, SendSource, SendStep};

/// One snapshot to send.
pub(super) struct Substream {
    pub begin: Begin,
    pub dataset: ObjectId,
    pub root: BlockPointer,
    /// Blocks that were born up to here are left out.
    pub after: Txg,
    /// Where a resumed stream begins.
    pub first: Option<Position>,
    /// Where a partial receive that is passed on ends.
    pub last: Option<Position>,
    pub allows_large_blocks: bool,
    /// With the key, for a stream that is decrypted.
    pub encryption: Encryption,
    /// For a raw stream: the wrapped key, and the IV set guids of its start and its end.
    pub raw: Option<(KeyPhys, [u64; 2])>,
    pub step: SendStep,
    /// Whether the accounting gave the step's size.
    pub is_measured: bool,
    pub pin: Pin,
}

#[derive(Default)]
pub(super) struct Plan {
    /// A package's BEGIN record and its payload.
    pub package: Option<(Begin, Vec<u8>)>,
    pub substreams: Vec<Substream>,
    pub warnings: Vec<String>,
}

/// A snapshot or bookmark that a stream starts from.
#[derive(Clone)]
struct Base {
    name: String,
    point: Point,
}

impl Base {
    fn named(dsl: &Dsl, name: &str) -> Result<Self> {
        Ok(Self { name: name.into(), point: dsl.find_point(name)? })
    }

    fn of(dsl: &Dsl, snapshot: ObjectId) -> Result<Self> {
        Self::named(dsl, &dsl.name(snapshot))
    }
}

/// A dataset of a package, and the snapshots of it that are sent.
struct Line {
    head: ObjectId,
    base: Option<Base>,
    snapshots: Vec<ObjectId>,
}

fn txg_of(dsl: &Dsl, id: ObjectId) -> Txg {
    dsl.datasets.get(&id).map_or(Txg(0), |dataset| dataset.phys.creation_txg)
}

fn features(dsl: &Dsl, id: ObjectId, options: &SendOptions) -> Result<u64> {
    let (dataset, pool) = (dsl.dataset(id)?, &dsl.mos.features);
    let has = |wanted| dataset.features().any(|feature| feature == wanted);
    let is_encrypted = dsl.dir_of(id)?.is_encrypted();
    if !options.raw {
        dsl.check_unlocked(dataset.phys.dir)?;
    }
    if has(Feature::RedactedDatasets) {
        refuse!("'{}' uses the feature redacted_datasets", dsl.name(id));
    }
    if has(Feature::LargeMicrozap) && !options.large_blocks {
        refuse!("'{}' contains large microzaps, which need -L", dsl.name(id));
    }
    let embedded = options.embedded && !is_encrypted && pool.is_active(Feature::EmbeddedData);
    let bits = [
        (!dataset.is_volume(), feature::SA_SPILL),
        (options.large_blocks && has(Feature::LargeBlocks), feature::LARGE_BLOCKS),
        (embedded, feature::EMBEDDED),
        (is_encrypted && options.raw, feature::RAW),
        (options.compressed, feature::COMPRESSED),
        ((embedded || options.compressed) && pool.is_active(Feature::Lz4Compress), feature::LZ4),
        (options.compressed && has(Feature::ZstdCompress), feature::ZSTD),
        (has(Feature::LargeDnode), feature::LARGE_DNODE),
        (has(Feature::Longname), feature::LONG_NAMES),
        (has(Feature::LargeMicrozap), feature::LARGE_MICROZAP),
    ];
    Ok(bits.into_iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum())
}

/// The heads of a replication stream, parents first, each with its snapshot `own`. One that lacks
/// it is left out with all that is below it.
fn members(
    dsl: &Dsl,
    top: ObjectId,
    own: &str,
    options: &SendOptions,
    warnings: &mut Vec<String>,
) -> Result<Vec<(ObjectId, ObjectId)>> {
    let (mut found, mut pending) = (Vec::new(), vec![(top, Txg(0))]);
    while let Some((id, parent_txg)) = pending.pop() {
        let (dir, path) = (dsl.dir(id)?, dsl.dir_name(id));
        if dir.is_hidden() || options.excluded.contains(&path) {
            continue;
        }
        let head = dsl.dataset(dir.phys.head)?;
        match head.snapshots.get(own) {
            Some(&snapshot) => {
                found.push((dir.phys.head, snapshot));
                pending.extend(dir.children.values().rev().map(|&it| (it, txg_of(dsl, snapshot))));
            }
            None if head.phys.creation_txg > parent_txg || head.is_partly_received() => {}
            None if options.skip_missing => warnings.push(format!(
                "WARNING: skipping dataset {path} and its children: snapshot {own} does not exist"
            )),
            None => refuse!("snapshot {path}@{own} does not exist; -s skips that dataset"),
        }
    }
    Ok(found)
}

/// Puts each line after its parent's and its origin's, as a receiver needs them.
fn in_order(dsl: &Dsl, lines: Vec<Line>) -> Result<Vec<Line>> {
    let mut waiting = BTreeSet::from_iter(lines.iter().map(|line| line.head));
    let (mut left, mut ordered) = (lines, Vec::new());
    while let Some(first) = left.first().map(|line| line.head) {
        let count = ordered.len();
        for line in std::mem::take(&mut left) {
            let dir = dsl.dir_of(line.head)?;
            let origin = dsl.origin(dir).and_then(|origin| dsl.dir_of(origin).ok());
            let mut needed = origin.into_iter().chain(dsl.dirs.get(&dir.phys.parent));
            if needed.any(|dir| waiting.contains(&dir.phys.head)) {
                left.push(line);
            } else {
                waiting.remove(&line.head);
                ordered.push(line);
            }
        }
        if ordered.len() == count {
            refuse!("'{}' is a clone of a dataset below it; promote it first", dsl.name(first));
        }
    }
    Ok(ordered)
}

/// `from` is the name that follows the `@`.
fn replicated_lines(
    dsl: &Dsl,
    members: &[(ObjectId, ObjectId)],
    from: Option<&str>,
    every_snapshot: bool,
) -> Result<Vec<Line>> {
    let origin_of = |head| dsl.dir_of(head).ok().and_then(|dir| dsl.origin(dir));
    let origins = BTreeSet::from_iter(members.iter().filter_map(|&(head, _)| origin_of(head)));
    let mut lines = Vec::new();
    for &(head, to) in members {
        let snapshots = &dsl.dataset(head)?.snapshots;
        let base = from.and_then(|from| snapshots.get(from).copied()).or(origin_of(head));
        let txgs = base.map_or(Txg(0), |base| txg_of(dsl, base)) + 1..=txg_of(dsl, to);
        if txgs.is_empty() {
            refuse!("the incremental source is not earlier than '{}'", dsl.name(to));
        }
        let is_sent = |id: &ObjectId| every_snapshot || *id == to || origins.contains(id);
        let mut snapshots = dsl.snapshots(head);
        snapshots.retain(|id| txgs.contains(&txg_of(dsl, *id)) && is_sent(id));
        let base = base.map(|base| Base::of(dsl, base)).transpose()?;
        lines.push(Line { head, base, snapshots });
    }
    in_order(dsl, lines)
}

async fn describe(
    dsl: &Dsl,
    head: ObjectId,
    listed: &[ObjectId],
    parent: Option<Guid>,
    options: &SendOptions,
) -> Result<Member> {
    let is_wanted = options.replicate || options.properties || options.received_properties;
    let dir = dsl.dataset(head)?.phys.dir;
    if is_wanted && !options.raw && dsl.dir(dir)?.is_encrypted() {
        refuse!(
            "encrypted dataset {} may not be sent with properties without the raw flag",
            dsl.name(head)
        );
    }
    let properties = |id| is_wanted.then(|| dsl.sent_properties(id, options.received_properties));
    let mut snapshots = Vec::new();
    for &id in listed {
        let snapshot = dsl.dataset(id)?;
        let holds = if options.holds { dsl.holds_to_send(id).await? } else { Vec::new() };
        snapshots.push(Snapshot {
            name: snapshot.snapshot_name.clone().unwrap_or_default(),
            guid: snapshot.phys.guid,
            properties: properties(id).unwrap_or_default(),
            holds: holds.into_iter().collect(),
        });
    }
    let mut own = properties(head);
    // OpenZFS's receiver aborts on an encryption root without one.
    if let Some((own, location)) = own.as_mut().zip(dsl.key_location(dir)) {
        own.entry("keylocation".into()).or_insert(crate::format::zap::Value::string(&location));
    }
    let origin = dsl.origin(dsl.dir_of(head)?).map(|origin| dsl.dataset(origin)).transpose()?;
    Ok(Member {
        guid: dsl.dataset(head)?.phys.guid,
        name: dsl.name(head),
        parent,
        origin: origin.map(|origin| origin.phys.guid),
        is_encryption_root: dsl.is_encryption_root(dir),
        properties: own,
        snapshots,
    })
}

/// The lines of `send -R`, and their description.
async fn replication(
    dsl: &Dsl,
    to: ObjectId,
    base: Option<Base>,
    options: &SendOptions,
    warnings: &mut Vec<String>,
) -> Result<(Vec<Line>, Package)> {
    let (dir, own) = (dsl.dataset(to)?.phys.dir, dsl.dataset(to)?.snapshot_name.clone());
    let own = own.unwrap_or_default();
    let from = match base.map(|base| (base.point.snapshot, base.point.dir)) {
        None => None,
        Some((Some(id), _)) if id == dsl.dir(dir)?.phys.origin => None,
        Some((Some(id), its)) if its == dir => dsl.dataset(id)?.snapshot_name.clone(),
        Some(_) => {
            refuse!("with -R, the incremental source must be a snapshot of the same dataset")
        }
    };
    if options.excluded.contains(&dsl.dir_name(dir)) {
        refuse!("-X cannot exclude the dataset that is sent");
    }
    let members = members(dsl, dir, &own, options, warnings)?;
    let every_snapshot = options.intermediates || options.from.is_none();
    let lines = replicated_lines(dsl, &members, from.as_deref(), every_snapshot)?;
    let (mut described, mut marks) = (Vec::new(), BTreeMap::new());
    for (head, to) in members {
        let (dataset, mut listed) = (dsl.dataset(head)?, dsl.snapshots(head));
        listed.retain(|&id| txg_of(dsl, id) <= txg_of(dsl, to));
        let mark = from.as_ref().and_then(|from| dataset.snapshots.get(from)).unwrap_or(&to);
        marks.insert(dataset.phys.dir, dsl.dataset(*mark)?.phys.guid);
        let parent = marks.get(&dsl.dir_of(head)?.phys.parent).copied();
        described.push(describe(dsl, head, &listed, parent, options).await?);
        crate::runtime::yield_now().await;
    }
    Ok((
        lines,
        Package { from, to: own, is_recursive: true, is_raw: options.raw, members: described },
    ))
}

impl Engine {
    async fn substream(
        &mut self,
        id: ObjectId,
        base: Option<&Base>,
        options: &SendOptions,
    ) -> Result<Substream> {
        let dsl = &self.pool.dsl;
        let (dataset, name) = (dsl.dataset(id)?, dsl.name(id));
        let (phys, is_volume) = (dataset.phys.clone(), dataset.is_volume());
        if let Some(error) = &dataset.read_error {
            refuse!("'{name}' cannot be read: {error}");
        }
        let block_size = dataset.contents.block_size().unwrap_or(128 << 10).max(1) as u64;
        let features = features(dsl, id, options)?;
        let dir = dsl.dataset(dsl.head_of_partial(id)?)?.phys.dir;
        let (mut encryption, mut raw) = (dsl.encryption(id), None);
        if features & feature::RAW != 0 {
            // Early versions of OpenZFS stored the derivation only for roots.
            let (mut key, root) = (dsl.key_phys(dir)?.clone(), dsl.encryption_root(dir));
            key.derivation = dsl.key_phys(root.unwrap_or(dir))?.derivation;
            let from = base.map_or(0, |base| dsl.ivset_guid_at(&base.point));
            (encryption, raw) = (Encryption::Locked, Some((key, [from, dsl.ivset_guid(id)])));
        }
        let mut flags = flag::FREE_RECORDS | flag::SPILL_BLOCK;
        if base.is_some_and(|base| base.point.dir != dir) {
            flags |= flag::CLONE;
        }
        if phys.flags & DATASET_CASE_INSENSITIVE != 0 {
            flags |= flag::CASE_INSENSITIVE;
        }
        let mut sizes = base.is_none().then_some([phys.compressed, phys.uncompressed]);
        if let Some(base) = base
            && let Some(mut sum) = dsl.written_since(&base.point, id).await?
        {
            self.complete(&mut sum).await?;
            sizes = Some([sum.total.compressed, sum.total.uncompressed].map(|it| it.max(0) as u64));
        }
        let [stored, logical] = sizes.unwrap_or_default();
        let headers = (logical / block_size + 8).saturating_mul(HEADER_SIZE as u64);
        let bytes = headers.saturating_add(if options.compressed { stored } else { logical });
        Ok(Substream {
            step: SendStep { from: base.map(|base| base.name.clone()), to: name.clone(), bytes },
            is_measured: sizes.is_some(),
            begin: Begin {
                is_package: false,
                features,
                creation_time: phys.creation_time,
                kind: if is_volume { ObjsetKind::Volume } else { ObjsetKind::Filesystem },
                flags,
                to: phys.guid,
                from: base.map(|base| base.point.guid),
                name,
            },
            dataset: id,
            root: phys.root,
            after: base.map_or(Txg(0), |base| base.point.txg),
            first: None,
            last: None,
            allows_large_blocks: options.large_blocks || options.raw,
            encryption,
            raw,
            pin: self.pool.dsl.pin(id),
        })
    }

    async fn plan_snapshots(&mut self, whole: &str, options: &SendOptions) -> Result<Plan> {
        let (dsl, mut plan) = (&self.pool.dsl, Plan::default());
        let to = dsl.find(whole)?;
        let Some(own) = dsl.dataset(to)?.snapshot_name.clone() else {
            refuse!("it is not a snapshot; take one with 'zublk vol snapshot {whole}@NAME'");
        };
        let base = options.from.as_ref().map(|from| Base::named(dsl, from)).transpose()?;
        if let Some(base) = base.as_ref().filter(|base| !dsl.is_before(&base.point, to)) {
            refuse!("'{}' is not an earlier snapshot from the same fs", base.name);
        }
        let is_described = options.properties || options.received_properties || options.holds;
        let (lines, package) = if options.replicate {
            replication(dsl, to, base, options, &mut plan.warnings).await?
        } else {
            let (head, mut snapshots) = (dsl.dir_of(to)?.phys.head, vec![to]);
            if let Some(base) = base.as_ref().filter(|_| options.intermediates) {
                let txgs = base.point.txg + 1..=txg_of(dsl, to);
                snapshots = dsl.snapshots(head);
                snapshots.retain(|&id| txgs.contains(&txg_of(dsl, id)));
            }
            let mut package = Package { to: own, is_raw: options.raw, ..Package::default() };
            if is_described {
                package.members.push(describe(dsl, head, &snapshots, None, options).await?);
            }
            (vec![Line { head, base, snapshots }], package)
        };
        if options.replicate || options.intermediates || is_described {
            let spill = if dsl.dataset(to)?.is_volume() { 0 } else { feature::SA_SPILL };
            let begin = Begin {
                is_package: true,
                features: spill | if options.holds { feature::HOLDS } else { 0 },
                creation_time: 0,
                kind: ObjsetKind::Other(0),
                flags: 0,
                to: Guid(0),
                from: None,
                name: dsl.name(to),
            };
            plan.package = Some((begin, package.encode()?));
        }
        let mut slice_end = self.slice_end();
        for Line { mut base, snapshots, .. } in lines {
            for id in snapshots {
                plan.substreams.push(self.substream(id, base.as_ref(), options).await?);
                base = Some(Base::of(&self.pool.dsl, id)?);
                self.give_way(&mut slice_end).await;
            }
        }
        Ok(plan)
    }

    /// The snapshot, or else the bookmark, that a token's stream starts from.
    fn base_of(&self, token: &Token, to: ObjectId) -> Result<Option<Base>> {
        let (Some(guid), dsl) = (token.from, &self.pool.dsl) else { return Ok(None) };
        for head in dsl.heads_around(&dsl.name(to)) {
            let snapshot = dsl.snapshot_with_guid(head, guid).map(|id| dsl.name(id));
            let bookmarks = dsl.bookmarks(head)?.filter(|it| it.phys.guid() == guid);
            let bookmarks = bookmarks.map(|it| format!("{}#{}", dsl.name(head), it.name));
            for name in snapshot.into_iter().chain(bookmarks) {
                let base = Base::named(dsl, &name)?;
                if dsl.is_before(&base.point, to) {
                    return Ok(Some(base));
                }
            }
        }
        refuse!("incremental source {:#x} no longer exists", guid.0)
    }

    async fn for_token(
        &mut self,
        id: ObjectId,
        token: &Token,
        given: &SendOptions,
    ) -> Result<Substream> {
        let has = |bits| token.features & bits != 0;
        if has(feature::REDACTED) {
            refuse!("the token is for a redacted stream, which zublk does not send");
        }
        // -L could change the block size in the middle of an object, so only the token decides it.
        let options = SendOptions {
            large_blocks: has(feature::LARGE_BLOCKS),
            raw: has(feature::RAW),
            compressed: given.compressed || has(feature::COMPRESSED),
            embedded: given.embedded || has(feature::EMBEDDED),
            ..SendOptions::default()
        };
        let base = self.base_of(token, id)?;
        self.substream(id, base.as_ref(), &options).await
    }

    async fn plan_resumed(&mut self, token: &Token, options: &SendOptions) -> Result<Substream> {
        let (dsl, name) = (&self.pool.dsl, token.name.escape_debug());
        let with_guid = |head| dsl.snapshot_with_guid(head, token.to);
        let Some(id) = dsl.heads_around(&token.name).find_map(with_guid) else {
            match dsl.find(&token.name) {
                Ok(_) => {
                    refuse!("'{name}' is no longer the same snapshot used in the initial send")
                }
                Err(_) => refuse!("'{name}' used in the initial send no longer exists"),
            }
        };
        let mut substream = self.for_token(id, token, options).await?;
        substream.begin.features |= feature::RESUMING;
        substream.first = Some(token.position);
        substream.step.bytes = substream.step.bytes.saturating_sub(token.bytes);
        Ok(substream)
    }

    async fn plan_saved(&mut self, head: &str, options: &SendOptions) -> Result<Substream> {
        let dsl = &self.pool.dsl;
        let partial = dsl.partial_of(dsl.find(head)?).filter(|_| name::split(head).1.is_none());
        let Some((id, token)) = partial.and_then(|id| Some((id, dsl.resume_token(id)?))) else {
            refuse!("it does not have any resumable receive state");
        };
        if dsl.is_pinned(id) {
            refuse!("dataset is busy");
        }
        if token.features & feature::RAW != 0 {
            refuse!(
                "a raw stream's MACs are stored at its end, so it can be sent only once it is complete"
            );
        }
        // Only a complete volume records the block size that it must be sent with.
        if dsl.is_reblocked(id) {
            refuse!("its block size is being changed, so it can be sent only once it is complete");
        }
        let mut substream = self.for_token(id, &token, options).await?;
        (substream.begin.to, substream.begin.name) = (token.to, token.name);
        (substream.step.to, substream.last) = (head.into(), Some(token.position));
        Ok(substream)
    }

    pub(super) async fn plan_send(&mut self, request: &SendRequest) -> Result<Plan> {
        let options = &request.options;
        let only = match &request.source {
            SendSource::Snapshot(name) => return self.plan_snapshots(name, options).await,
            SendSource::Token(text) => self.plan_resumed(&Token::parse(text)?, options).await?,
            SendSource::Saved(name) => self.plan_saved(name, options).await?,
        };
        Ok(Plan { substreams: vec![only], ..Plan::default() })
    }
}
