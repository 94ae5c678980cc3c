//! What a partial receive stores so that it can be resumed, by zublk or by OpenZFS.
//!
//! Invariant: every record before the stored position is in the dataset. Later ones may be too,
//! which does no harm, since the resumed stream repeats them.

use super::{Dsl, word};
use crate::error::{Result, refuse};
use crate::format::key::DslKey;
use crate::format::stream::{Begin, Position, Token, feature};
use crate::format::{Guid, ObjectId};
use crate::object::zap::Value;

const FEATURES: [(DslKey, u64); 4] = [
    (DslKey::ResumeLargeBlocks, feature::LARGE_BLOCKS),
    (DslKey::ResumeEmbedded, feature::EMBEDDED),
    (DslKey::ResumeCompressed, feature::COMPRESSED),
    (DslKey::ResumeRaw, feature::RAW),
];

/// How far a receive has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reached {
    pub position: Position,
    /// Of the stream.
    pub bytes: u64,
}

impl Reached {
    pub const START: Self = Self { position: Position::START, bytes: 0 };
}

impl Dsl {
    /// The dataset that has a head's partial receive: the head itself if it is new.
    pub fn partial_of(&self, head: ObjectId) -> Option<ObjectId> {
        let hidden = self.dir_of(head).ok()?.children.get(super::receive::HIDDEN);
        let id = hidden.map_or(Some(head), |dir| Some(self.dirs.get(dir)?.phys.head))?;
        (hidden.is_some() || self.datasets.get(&id)?.is_partly_received()).then_some(id)
    }

    /// None if the receive cannot be resumed.
    pub fn resume_token(&self, partial: ObjectId) -> Option<Token> {
        let dataset = self.datasets.get(&partial).filter(|it| it.is_partly_received())?;
        let fields = &dataset.fields;
        let object = ObjectId(word(fields, DslKey::ResumeObject)?);
        let (mut offset, mut bytes) =
            (word(fields, DslKey::ResumeOffset)?, word(fields, DslKey::ResumeBytes)?);
        // Our own position holds only until OpenZFS has written to the dataset.
        let own = fields.get(DslKey::ResumeReblocked.as_ref()).and_then(Value::as_words);
        if let Some(&[own_offset, own_bytes, birth]) = own.as_deref()
            && birth == dataset.phys.root.birth().0
        {
            (offset, bytes) = (own_offset, own_bytes);
        }
        let features = FEATURES.iter().filter(|(key, _)| fields.contains_key(key.as_ref()));
        Some(Token {
            from: word(fields, DslKey::ResumeFromGuid).map(Guid),
            position: Position { object, offset },
            bytes,
            to: Guid(word(fields, DslKey::ResumeToGuid)?),
            name: fields.get(DslKey::ResumeToName.as_ref())?.as_string()?,
            features: features.map(|(_, bit)| bit).sum(),
        })
    }

    /// The name of what `receive -A` destroys.
    pub fn plan_abort(&self, name: &str) -> Result<String> {
        match self.partial_of(self.find(name)?).filter(|_| !name.contains('@')) {
            Some(partial) => Ok(self.name(partial)),
            None => refuse!("'{name}' does not have any resumable receive state to abort"),
        }
    }

    pub fn is_reblocked(&self, partial: ObjectId) -> bool {
        let key = DslKey::ResumeReblocked;
        self.datasets.get(&partial).is_some_and(|it| it.fields.contains_key(key.as_ref()))
    }

    pub(super) async fn make_resumable(&mut self, partial: ObjectId, begin: &Begin) -> Result<()> {
        let features = FEATURES.iter().filter(|(_, bit)| begin.features & bit != 0);
        let words = (features.map(|&(key, _)| (key, 1)))
            .chain(begin.from.map(|from| (DslKey::ResumeFromGuid, from.0)))
            .chain([(DslKey::ResumeToGuid, begin.to.0)]);
        for (key, word) in words {
            self.set_field(partial, key, Some(Value::word(word))).await?;
        }
        self.set_field(partial, DslKey::ResumeToName, Some(Value::string(&begin.name))).await?;
        self.store_reached(partial, Reached::START, false).await
    }

    /// OpenZFS empties an object whose block size is not the stream's, so it must resume such a
    /// receive from the start.
    pub async fn store_reached(
        &mut self,
        partial: ObjectId,
        reached: Reached,
        is_reblocked: bool,
    ) -> Result<()> {
        let birth = self.dataset(partial)?.phys.root.birth().0;
        let own =
            is_reblocked.then(|| Value::words(&[reached.position.offset, reached.bytes, birth]));
        self.set_field(partial, DslKey::ResumeReblocked, own).await?;
        let Reached { position, bytes } = if is_reblocked { Reached::START } else { reached };
        for (key, word) in [
            (DslKey::ResumeObject, position.object.0),
            (DslKey::ResumeOffset, position.offset),
            (DslKey::ResumeBytes, bytes),
        ] {
            self.set_field(partial, key, Some(Value::word(word))).await?;
        }
        Ok(())
    }

    pub(super) async fn forget_resume_state(&mut self, partial: ObjectId) -> Result<()> {
        use DslKey::*;
        let keys = [ResumeFromGuid, ResumeToGuid, ResumeToName, ResumeObject, ResumeOffset];
        let others = [ResumeBytes, ResumeReblocked];
        for key in keys.into_iter().chain(others).chain(FEATURES.map(|(key, _)| key)) {
            self.set_field(partial, key, None).await?;
        }
        Ok(())
    }
}
