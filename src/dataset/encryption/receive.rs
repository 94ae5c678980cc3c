//! What a stream may do to an encrypted dataset, and the key that its partial dataset gets.
//!
//! A raw stream holds the sender's ciphertext, with MACs over all of the snapshot. So it fits only a
//! base with the very same ciphertext, which the IV set guids tell. A plain stream is encrypted here
//! with new IVs, and its snapshot gets a guid of its own.

use super::{Choice, NewKey};
use crate::dataset::{Destination, Dsl, Point, Start, word};
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::stream::{Begin, RawBegin, feature};
use crate::object::zap::Value;
use crate::object::{Encryption, Objects};

/// The encryption that a stream and its receiver ask for.
#[derive(Clone, Default)]
pub struct Arriving {
    pub raw: Option<RawBegin>,
    /// For a new dataset. Of a raw stream's, only the location can be chosen.
    pub choice: Choice,
    pub key: Option<NewKey>,
}

impl Dsl {
    /// Zero if it has none.
    pub fn ivset_guid(&self, snapshot: ObjectId) -> u64 {
        self.datasets.get(&snapshot).and_then(|it| word(&it.fields, DslKey::IvsetGuid)).unwrap_or(0)
    }

    pub fn ivset_guid_at(&self, point: &Point) -> u64 {
        let of_bookmark = point.bookmark.as_ref().map(|bookmark| bookmark.ivset_guid());
        of_bookmark.or(point.snapshot.map(|id| self.ivset_guid(id))).unwrap_or(0)
    }

    pub(in crate::dataset) async fn check_arriving(
        &self,
        start: Start,
        begin: &Begin,
        to: &Destination,
    ) -> Result<()> {
        let Arriving { raw, choice, key } = &to.encryption;
        let (Start::New { origin: base }
        | Start::Existing { base, .. }
        | Start::Resumed { partial: base }) = start;
        if let Start::Existing { head, .. } = start
            && begin.from.is_none()
            && (raw.is_some() || self.dir_of(head)?.is_encrypted())
        {
            refuse!(
                "zfs receive -F cannot be used to destroy an encrypted filesystem or overwrite an \
                 unencrypted one with an encrypted one"
            );
        }
        if let Some(raw) = raw {
            return self.check_raw(start, base, begin, raw, choice).await;
        }
        if matches!(start, Start::New { .. }) && base == self.empty_origin()? {
            let parent = self.plan_path(&to.head, to.make_parents)?.0;
            return self.plan_encryption(parent, choice, key.as_ref()).map(drop);
        }
        match self.encryption(base) {
            Encryption::Off if choice.suite.flatten().is_some() || choice.format.is_some() => {
                refuse!("encryption can be chosen only for a new dataset, from a full stream")
            }
            Encryption::Raw => {
                refuse!("its partial receive is of a raw stream, and this one is not")
            }
            _ => self.check_unlocked(self.dataset(base)?.phys.dir),
        }
    }

    async fn check_raw(
        &self,
        start: Start,
        base: ObjectId,
        begin: &Begin,
        raw: &RawBegin,
        choice: &Choice,
    ) -> Result<()> {
        if choice.suite.is_some() || choice.format.is_some() || choice.iterations.is_some() {
            refuse!("a raw stream has its own encryption; only its keylocation can be set");
        }
        // Its blocks cannot be stored in any other form.
        let needed = [
            (feature::RAW, Feature::Encryption),
            (feature::RAW, Feature::BookmarkV2),
            (feature::LZ4, Feature::Lz4Compress),
            (feature::ZSTD, Feature::ZstdCompress),
            (feature::LARGE_BLOCKS, Feature::LargeBlocks),
            (feature::LARGE_DNODE, Feature::LargeDnode),
        ];
        for (_, feature) in needed.into_iter().filter(|(bit, _)| begin.features & bit != 0) {
            self.mos.features.require(feature)?;
        }
        if base == self.empty_origin()? {
            return Ok(());
        }
        let (dataset, name) = (self.dataset(base)?, self.name(base));
        if !self.dir_of(base)?.is_encrypted() {
            refuse!("'{name}' is not encrypted, so a raw stream cannot follow it");
        }
        if !self.key_phys(dataset.phys.dir)?.is_same_key(&raw.key) {
            refuse!("'{name}' has another master key than the stream; send it without -w");
        }
        match start {
            Start::Resumed { .. } if matches!(self.encryption(base), Encryption::Raw) => {}
            Start::Resumed { .. } => refuse!("its partial receive is not of a raw stream"),
            _ if begin.from.is_none() => refuse!("a full raw stream cannot become a clone"),
            _ if begin.from != Some(dataset.phys.guid) => refuse!(
                "destination has the snapshot '{name}', which is newer than the source of the raw \
                 stream; -F destroys it"
            ),
            _ if raw.from_ivset == 0 || self.ivset_guid(base) == 0 => {
                refuse!("IV set guid missing: the stream or '{name}' is from before OpenZFS 0.8")
            }
            _ if raw.from_ivset != self.ivset_guid(base) => refuse!(
                "IV set guid mismatch: '{name}' or the sender's copy of it was received from a \
                 stream that was not raw; send without -w, or from an earlier snapshot"
            ),
            _ => {}
        }
        let meta = Objects::open(self.mos.store.clone(), dataset.phys.root).await?.phys.meta_dnode;
        let shape =
            |it: &crate::format::dnode::Dnode| (it.levels, it.indirect_shift, it.block_size);
        if shape(&meta) != shape(&raw.meta) {
            refuse!("the stream's meta dnode is not that of '{name}'");
        }
        Ok(())
    }

    /// Call it before a new partial dataset's objset is written.
    pub(in crate::dataset) async fn encrypt_partial(
        &mut self,
        id: ObjectId,
        start: Start,
        arriving: &Arriving,
    ) -> Result<()> {
        let phys = &self.dataset(id)?.phys;
        let (dir, is_new) = (phys.dir, matches!(start, Start::New { .. }) && phys.root.is_hole());
        match &arriving.raw {
            Some(raw) => {
                if is_new {
                    self.adopt_key(dir, raw.key.clone(), arriving.choice.location()).await?;
                }
                self.set_field(id, DslKey::ResumeRaw, Some(Value::word(1))).await
            }
            None if is_new => {
                let parent = self.dir(dir)?.phys.parent;
                self.encrypt(
                    dir,
                    self.plan_encryption(parent, &arriving.choice, arriving.key.as_ref())?,
                )
                .await
            }
            None => Ok(()),
        }
    }

    /// Call it once the snapshot is taken. It may have a remark for the user.
    pub async fn finish_raw(
        &mut self,
        snapshot: ObjectId,
        raw: &RawBegin,
    ) -> Result<Option<String>> {
        if raw.to_ivset != 0 {
            self.set_field(snapshot, DslKey::IvsetGuid, Some(Value::word(raw.to_ivset))).await?;
        }
        self.follow_wrapping(self.dataset(snapshot)?.phys.dir, &raw.key).await
    }
}
