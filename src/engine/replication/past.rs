//! The snapshots and bookmarks that a volume can be compared with.

use crate::engine::PoolHandle;
use crate::error::Result;
use crate::format::Txg;
use crate::object::changed::Since;

impl PoolHandle {
    /// Those in the past of a volume or snapshot. Its own are named from the `@` or `#` on, and
    /// those of its origins by their whole names.
    pub async fn past_of(&self, name: String) -> Result<Vec<(String, Since)>> {
        let listed = self.call(async move |engine| {
            let dsl = &engine.pool.dsl;
            let dataset = dsl.dataset(dsl.find(&name)?)?;
            let last =
                if dataset.is_snapshot() { dataset.phys.creation_txg - 1 } else { Txg(u64::MAX) };
            let (mut line, mut found) = (Some((dataset.phys.dir, last)), Vec::new());
            // On a damaged pool the origins may form a circle.
            for _ in &dsl.dirs {
                let Some((id, last)) = line else { break };
                let (dir, is_own) = (dsl.dir(id)?, id == dataset.phys.dir);
                let path = if is_own { String::new() } else { dsl.dir_name(id) };
                let mut points = Vec::new();
                for (own, &snapshot) in &dsl.dataset(dir.phys.head)?.snapshots {
                    points
                        .push((dsl.dataset(snapshot)?.phys.creation_txg, format!("{path}@{own}")));
                }
                let bookmarks = dsl.bookmarks(dir.phys.head)?;
                points.extend(bookmarks.map(|it| (it.phys.txg(), format!("{path}#{}", it.name))));
                points.sort();
                for (txg, name) in points.into_iter().filter(|(txg, _)| *txg <= last) {
                    found.push((name, dsl.since(txg).await?));
                }
                let origin = dsl.origin(dir).map(|origin| dsl.dataset(origin)).transpose()?;
                line = origin.map(|origin| (origin.phys.dir, origin.phys.creation_txg));
            }
            Ok(found)
        });
        listed.await
    }
}
