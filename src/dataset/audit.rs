//! Recomputing a dataset's space accounting, to compare it with the stored values.

use super::{Bucket, Dsl, deadlist};
use crate::error::Result;
use crate::format::ObjectId;
use crate::object::{Usage, bpobj};

impl Dsl {
    /// Lists the accounting errors of a dataset. `born` is the space that a traversal found to be
    /// born since the previous snapshot.
    pub async fn audit(&self, id: ObjectId, born: Usage) -> Result<Vec<String>> {
        let (dataset, tree) = (self.dataset(id)?, self.mos.store.tree());
        let phys = &dataset.phys;
        let mut listed = Usage::default();
        let mut misplaced = 0;
        let lists = deadlist::lists(&self.mos, phys.deadlist).await?;
        for (&key, &list) in lists.iter() {
            bpobj::for_each(&self.mos, list, async |pointer| {
                listed += Usage::of(&tree, &pointer);
                misplaced += i64::from(
                    lists.range(..pointer.birth()).next_back().is_none_or(|(&own, _)| own != key),
                );
                Ok(())
            })
            .await?;
        }
        let (written, dead) =
            (self.written(id).await?, deadlist::usage(&self.mos, phys.deadlist).await?);
        let mut figures = vec![
            ("the space written", written.used, born.used),
            ("the compressed size written", written.compressed, born.compressed),
            ("the logical size written", written.uncompressed, born.uncompressed),
            ("the deadlist's size", dead.used, listed.used),
            ("the count of misplaced dead blocks", misplaced, 0),
        ];
        if dataset.is_snapshot() {
            let unique = deadlist::usage_under(
                &self.mos,
                self.dataset(phys.next)?.phys.deadlist,
                phys.previous_txg..,
            )
            .await?;
            figures.push(("the unique space", phys.unique as i64, unique.used));
        } else {
            let (mut all, mut shelved) = (Usage::default(), Usage::default());
            for member in self.snapshots(id).into_iter().chain([id]) {
                all += self.written(member).await?;
                shelved += deadlist::usage_under(
                    &self.mos,
                    self.dataset(member)?.phys.deadlist,
                    self.origin_txg(phys.dir)?..,
                )
                .await?;
            }
            let breakdown = self.dir(phys.dir)?.phys.breakdown;
            figures.push(("the unique space", phys.unique as i64, born.used));
            figures.push((
                "usedbydataset",
                breakdown[Bucket::Head as usize] as i64,
                (all - shelved).used,
            ));
            figures.push((
                "usedbysnapshots",
                breakdown[Bucket::Snapshots as usize] as i64,
                shelved.used,
            ));
        }
        let wrong = figures.into_iter().filter(|(_, stored, right)| stored != right);
        Ok(wrong
            .map(|(what, stored, right)| {
                format!("{}: {what} is {stored}, and should be {right}", self.name(id))
            })
            .collect())
    }
}
