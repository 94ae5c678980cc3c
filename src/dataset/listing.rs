//! Which datasets a listing covers. It costs as much as it covers, however many others there are.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Dsl;
use crate::error::Result;
use crate::format::{ObjectId, Txg};

/// Fields are only ever added.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    /// Heads, snapshots or bookmarks; none stands for the pool. Those that do not exist are left out.
    pub names: Vec<String>,
    /// How many levels below them to go, if not all. A snapshot or bookmark is one below its head.
    pub depth: Option<usize>,
    /// Whether to list those that are not named.
    pub snapshots: bool,
    pub bookmarks: bool,
    /// By their full names. `all` stands for every one that applies.
    pub properties: Vec<String>,
}

impl Query {
    /// Every dataset and snapshot, with all its properties.
    pub fn everything() -> Self {
        Self { snapshots: true, properties: vec!["all".into()], ..Self::default() }
    }

    pub fn wants(&self, property: &str) -> bool {
        self.properties.iter().any(|wanted| wanted == property || wanted == "all")
    }
}

/// In the order of a listing, among those of one head.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Listed {
    Head(ObjectId),
    Snapshot(Txg, ObjectId),
    /// Its head and its name.
    Bookmark(ObjectId, String),
}

impl Dsl {
    /// In the order of `zfs list`.
    pub fn select(&self, query: &Query) -> Result<Vec<Listed>> {
        let mut by_path = BTreeMap::<Vec<&str>, BTreeSet<Listed>>::new();
        let mut add = |dir, listed: Vec<Listed>| {
            let mut path: Vec<_> = self.ancestry(dir).map(|(_, dir)| dir.name.as_str()).collect();
            path.reverse();
            by_path.entry(path).or_default().extend(listed);
        };
        let snapshot = |id| Ok(Listed::Snapshot(self.dataset(id)?.phys.creation_txg, id));
        let depth = query.depth.unwrap_or(usize::MAX);
        let mut pending = Vec::from_iter(query.names.is_empty().then_some((self.root, depth)));
        for name in &query.names {
            if let Ok((head, bookmark)) = self.find_bookmark(name) {
                let listed = Listed::Bookmark(head, bookmark.name.clone());
                add(self.dataset(head)?.phys.dir, vec![listed]);
            } else if let Ok(id) = self.find(name) {
                match self.dataset(id)? {
                    dataset if dataset.is_snapshot() => add(dataset.phys.dir, vec![snapshot(id)?]),
                    head => pending.push((head.phys.dir, depth)),
                }
            }
        }
        while let Some((id, depth)) = pending.pop() {
            let dir = self.dir(id)?;
            let Some(head) = dir.phys.head.some().filter(|_| !dir.is_hidden()) else { continue };
            let mut listed = vec![Listed::Head(head)];
            if depth > 0 {
                pending.extend(dir.children.values().map(|&child| (child, depth - 1)));
            }
            if depth > 0 && query.snapshots {
                let snapshots = self.dataset(head)?.snapshots.values().map(|&id| snapshot(id));
                listed.extend(snapshots.collect::<Result<Vec<_>>>()?);
            }
            if depth > 0 && query.bookmarks {
                match self.bookmarks(head) {
                    Ok(all) => listed.extend(all.map(|it| Listed::Bookmark(head, it.name.clone()))),
                    Err(error) => log::error!("the bookmarks of {}: {error}", self.name(head)),
                }
            }
            add(id, listed);
        }
        Ok(by_path.into_values().flatten().collect())
    }
}
