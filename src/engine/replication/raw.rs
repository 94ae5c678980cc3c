//! Receiving a raw stream, which needs no key.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::blocks::Blocks;
use super::input::Input;
use super::steps::{Arrival, Partial, Remainder};
use super::{Peer, reading};
use crate::dataset::encryption::{RawImage, can_become};
use crate::dataset::{Reached, zvol};
use crate::engine::{Engine, PoolHandle};
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::crypt::KeyPhys;
use crate::format::dnode::Dnode;
use crate::format::objset::ObjsetKind;
use crate::format::stream::{Position, RawBegin, Record, TO_THE_END};
use crate::jobs::receive::Intake;
use crate::object::{Encryption, Objects};

/// A volume's data goes through `blocks`, and all else into the image.
async fn take_records(
    pool: &PoolHandle,
    input: &mut Input<'_, impl Peer>,
    (partial, is_volume): (&Partial, bool),
    image: &mut RawImage,
    blocks: &mut Option<(Blocks, Dnode, Arc<Intake>)>,
) -> Result<()> {
    let first_byte = input.bytes;
    loop {
        match (input.next().await?, &mut *blocks) {
            (Record::End, _) => return Ok(()),
            (Record::Write(write), Some((blocks, data, _))) if write.object == zvol::DATA => {
                write.sealed_block(data)?;
                let position = Position { object: zvol::DATA, offset: write.offset };
                let bytes = partial.bytes.saturating_add(input.bytes - first_byte);
                blocks.write(&write, input.payload(), Reached { position, bytes }).await?;
            }
            (Record::Free { object: zvol::DATA, offset, length }, Some((blocks, data, _))) => {
                let end = offset.checked_add(length).filter(|&end| end != TO_THE_END).unwrap_or(0);
                if !(offset | end).is_multiple_of(data.block_size as u64) {
                    refuse!("the raw stream frees a part of a block at byte {offset}");
                }
                blocks.free(offset, length).await?;
            }
            (Record::Object(object), None) if is_volume && object.id == zvol::DATA => {
                let (id, data) = (partial.id, object.raw_dnode()?);
                image.apply(Record::Object(object), input.payload())?;
                let sent = data.clone();
                let opened = pool.call(async move |it| it.open_raw_intake(id, &sent).await);
                let (intake, end_of_data) = opened.await?;
                *blocks =
                    Some((Blocks::new(&pool.pipeline, intake.clone(), end_of_data), data, intake));
            }
            (record, _) => image.apply(record, input.payload())?,
        }
    }
}

pub(super) async fn receive_raw(
    pool: &PoolHandle,
    input: &mut Input<'_, impl Peer>,
    partial: &Partial,
    arrival: &Arrival,
    raw: &RawBegin,
) -> Result<Remainder> {
    let first = arrival.resumed.unwrap_or(Position::START).object;
    let load = async {
        let objects = Objects::open_as(pool.pipeline.store.clone(), partial.root, Encryption::Raw);
        RawImage::over(&objects.await?, first).await
    };
    let (mut image, mut blocks) = (reading(&pool.pipeline, load).await?, None);
    let is_volume = arrival.begin.kind == ObjsetKind::Volume;
    let taken = take_records(pool, input, (partial, is_volume), &mut image, &mut blocks).await;
    // What came before a failure is kept too, for a receive that is resumed.
    if let Some((blocks, ..)) = &mut blocks {
        blocks.drain().await?;
    }
    taken?;
    image.check(raw)?;
    let (id, raw, intake) = (partial.id, raw.clone(), blocks.map(|(.., intake)| intake));
    pool.call(async move |engine| engine.complete_raw(id, &image, &raw, intake).await).await?;
    Ok(Remainder::Raw)
}

impl Engine {
    /// As [`Self::open_intake`], for data whose tree must get the shape `sent`.
    async fn open_raw_intake(&mut self, id: ObjectId, sent: &Dnode) -> Result<(Arc<Intake>, u64)> {
        self.pool.check_writable()?;
        if !sent.block_size.is_power_of_two() || sent.block_size > zvol::MAX_SERVED_BLOCK_SIZE {
            refuse!("zublk does not serve blocks of {} bytes", sent.block_size);
        }
        let objects = self.pool.dsl.objects(id).await?;
        let own = objects.find(zvol::DATA).await?;
        if own.as_ref().is_some_and(|own| !can_become(own, sent)) {
            refuse!("the stream's volume does not have the shape of the destination's");
        }
        if own.is_none_or(|own| own.indirect_shift != sent.indirect_shift) {
            let reshape = self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
                pool.dsl.shape_data(writer, id, sent).await
            });
            Box::pin(reshape).await?;
        }
        self.open_intake(id, sent.block_size, Some(sent.block_size)).await
    }

    /// It takes a txg of its own, so that the result can be checked before it replaces anything.
    async fn complete_raw(
        &mut self,
        id: ObjectId,
        image: &RawImage,
        raw: &RawBegin,
        intake: Option<Arc<Intake>>,
    ) -> Result<()> {
        self.pool.check_writable()?;
        Box::pin(self.pool.close_volumes(&mut self.jobs, &[id])).await?;
        if intake.is_some_and(|intake| intake.volume.has_failed()) {
            refuse!("a member failed to store some of its blocks");
        }
        Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        let (bytes, blocks) = image.size();
        self.check_room(self.pool.dsl.dataset(id)?.phys.dir, blocks, bytes)?;
        let stored = self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
            pool.dsl.store_raw_image(writer, id, image, raw).await
        });
        Box::pin(stored).await?;
        self.pool.dsl.check_raw_receive(id).await
    }

    /// Each dataset of a raw replication stream arrives as an encryption root. This has `heirs` inherit
    /// again, as they do on the sender. `received` has the keys that the stream has brought.
    pub(super) async fn rejoin_roots(
        &mut self,
        heirs: &[String],
        received: &BTreeMap<String, KeyPhys>,
    ) -> Result<()> {
        for name in heirs {
            let (pool, dsl) = (&self.pool, &self.pool.dsl);
            let Ok(dir) = dsl.find_root(name) else { continue };
            let is_as_sent = |dir| {
                dsl.key_phys(dir).is_ok_and(|own| received.get(&dsl.dir_name(dir)) == Some(own))
            };
            let mut may_rejoin = dsl.can_rejoin(dir, is_as_sent)?;
            // Only loading a key replays a log.
            for id in dsl.under_root(dir).into_iter().filter(|_| dsl.is_locked(dir)) {
                may_rejoin &= pool.log_header(id).await?.is_none();
            }
            if may_rejoin {
                let rejoin = async |pool: &mut crate::pool::Pool, _: &mut _, _: &mut _| {
                    pool.dsl.rejoin(dir).await
                };
                Box::pin(self.pool.commit_with(&mut self.jobs, rejoin)).await?;
                self.pool.dsl.follow_roots().await?;
            }
        }
        self.pool.refresh_changed_volumes().await
    }
}
