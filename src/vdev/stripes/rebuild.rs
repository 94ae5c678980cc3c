//! Rebuilding whole rows of a dRAID from their parity, without knowing their blocks.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::format::draid::Geometry;
use crate::format::{Txg, VdevOffset};
use crate::runtime::{Buffer, join_all};
use crate::vdev::draid::Route;
use crate::vdev::{Leaf, Located, Top};

impl Top {
    /// Gives `targets` their part of a range, unverified. A failed write goes into a DTL under `txg`.
    pub async fn rebuild_rows(
        &self,
        geometry: Geometry,
        range: Range<u64>,
        targets: &[&Leaf],
        txg: Txg,
    ) -> Result<()> {
        let is_target = |route: &Route| {
            route.is_working() && route.leaves().any(|leaf| targets.iter().any(|it| it.is(leaf)))
        };
        let is_whole = |route: &Route| route.leaves().all(|leaf| leaf.state.is_complete());
        for rows in geometry.split(range) {
            // Padding is zeros, so the rows pass for one block.
            let size = (rows.end - rows.start) as usize / geometry.width() * geometry.data;
            let block = Located { offset: VdevOffset(rows.start), size, birth: txg };
            let stripes = self.stripes(std::iter::once(block), true).await;
            let mut wanted = stripes.transfers(0, |_| true);
            wanted.retain(|it| self.routes(it.site.child, it.site.at).iter().any(is_target));
            if wanted.is_empty() {
                continue;
            }
            let copies = stripes.read_sources(0, is_whole).await;
            let first_read = |index: usize| copies[index].replicas.iter().position(Result::is_ok);
            let (known, mut data) = (stripes.known(&copies, first_read), Buffer::new(size));
            if !stripes.assemble(&stripes.blocks[0], &known, &mut data) {
                return Err(Error::NoReplicas);
            }
            // Parity that could be read is copied as it is: it may be right where the data is not.
            let mut parity = stripes.parity_of(&data);
            for (cell, held) in stripes.cells.iter().zip(&known).take(geometry.parity) {
                held.iter().for_each(|held| parity[cell.bytes.clone()].copy_from_slice(held));
            }
            let writes = wanted.iter().map(async |transfer| {
                let (contents, at) = (stripes.contents(transfer, &parity, &data), transfer.site.at);
                for route in self.routes(transfer.site.child, at).iter().filter(|it| is_target(it))
                {
                    // The failure may be the host's, so the job must be told.
                    route.write(at, &contents, &[txg]).await?;
                }
                Ok(())
            });
            join_all(writes).await.into_iter().collect::<Result<()>>()?;
        }
        Ok(())
    }
}
