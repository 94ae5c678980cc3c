//! Holds, deferred destroys and bookmarks. It demands:
//!
//! - No command destroys a snapshot that is held, and no hold is lost.
//! - A snapshot whose destroy is deferred has a hold or a clone.
//! - What a snapshot has written since a point never changes, whether a snapshot or a bookmark
//!   names that point, and whatever is destroyed or promoted in between.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::pool::api::{Command, DatasetCommand, DatasetInfo, DatasetKind, Query, Reply, Value};
use crate::simulation::datasets::BALLAST;
use crate::simulation::plan::{POOL, Plan};
use crate::simulation::{Scenario, World, run};

const TAGS: [&str; 2] = ["backup", "a tag that is too long for an entry of the small kind of ZAP"];
const MAX_BOOKMARKS: usize = 6;

#[derive(Default)]
pub struct Marks {
    /// By the guids of the point and of the snapshot.
    written: RefCell<BTreeMap<(u64, u64), u64>>,
}

fn value<'a>(dataset: &'a DatasetInfo, name: &str) -> Option<&'a Value> {
    dataset.properties.iter().find(|it| it.name == name).map(|it| &it.value)
}

fn number(dataset: &DatasetInfo, name: &str) -> Option<u64> {
    match value(dataset, name)? {
        &(Value::Number(number) | Value::Bytes(number)) => Some(number),
        _ => None,
    }
}

async fn list(world: &World, properties: Vec<String>) -> Vec<DatasetInfo> {
    let query = Query { bookmarks: true, properties, ..Query::everything() };
    let Ok(Reply::Datasets(mut all)) = world.execute(Command::List(query)).await else {
        return Vec::new();
    };
    all.retain(|it| it.name != POOL && !it.name.contains(BALLAST));
    all
}

async fn tags(world: &World, snapshot: &str) -> Option<Vec<String>> {
    match world.execute(Command::Holds { snapshot: snapshot.into(), recursive: false }).await {
        Ok(Reply::Holds(holds)) => Some(holds.into_iter().map(|hold| hold.tag).collect()),
        _ => None,
    }
}

/// So that everything can be destroyed.
pub async fn release_all(world: &World) {
    for dataset in list(world, vec!["userrefs".into()]).await {
        if number(&dataset, "userrefs").is_some_and(|count| count > 0) {
            for tag in tags(world, &dataset.name).await.expect("its holds") {
                let snapshot = dataset.name.clone();
                let release = DatasetCommand::Release { tag, snapshot, recursive: false };
                world.execute(Command::Dataset(release)).await.expect("a release");
            }
        }
    }
}

/// Alone, on healthy disks, it gets to longer histories than among the other operations.
impl Scenario for Marks {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        (plan.operations, plan.own_share, plan.steps) = (24, 0.9, 2000);
    }

    async fn operate(&self, world: &World) {
        if world.is_suspended().await {
            return;
        }
        world.reconcile(false);
        let all = list(world, vec!["guid".into()]).await;
        let of_kind = |kind| all.iter().filter(move |it| it.kind == kind).map(|it| it.name.clone());
        let (snapshot, bookmark) = (
            world.pick(of_kind(DatasetKind::Snapshot)),
            world.pick(of_kind(DatasetKind::Bookmark)),
        );
        let (tag, has_room) = (
            TAGS[world.number(..2) as usize],
            of_kind(DatasetKind::Bookmark).count() < MAX_BOOKMARKS,
        );
        match (world.number(..18), snapshot, bookmark) {
            (0..=1, Some(snapshot), _) => world.hold(snapshot, tag).await,
            (2..=4, Some(snapshot), _) => world.release(snapshot, tag).await,
            (5..=6, Some(snapshot), _) => world.destroy_deferred(snapshot).await,
            (7..=9, Some(source), _) | (10, _, Some(source)) if has_room => {
                let own = source.split(['@', '#']).next().map(String::from);
                let head =
                    if world.chance(0.7) { own } else { world.pick(of_kind(DatasetKind::Volume)) };
                let name = format!("{}#b{}", head.expect("a head"), world.tick());
                world.mark(DatasetCommand::Bookmark { source, name }).await;
            }
            (11, _, Some(name)) => world.mark(DatasetCommand::DestroyBookmark { name }).await,
            (12..=13, Some(_), _) => world.change_datasets().await,
            _ => match world.pick(of_kind(DatasetKind::Volume)) {
                Some(head) => world.take_snapshot(&head).await,
                None => world.create_volume().await,
            },
        }
        self.judge(world).await;
    }
}

impl Marks {
    pub async fn judge(&self, world: &World) {
        if world.is_suspended().await {
            return;
        }
        let mut points = list(world, vec!["guid".into()]).await;
        points.retain(|it| matches!(it.kind, DatasetKind::Snapshot | DatasetKind::Bookmark));
        let since = |point: &DatasetInfo| format!("written@{}", point.name);
        let fixed = ["guid", "referenced", "userrefs", "clones", "defer_destroy"].map(String::from);
        for dataset in list(world, points.iter().map(since).chain(fixed).collect()).await {
            let name = &dataset.name;
            for point in &points {
                let Some(written) = number(&dataset, &since(point)) else { continue };
                assert!(
                    Some(written) <= number(&dataset, "referenced"),
                    "{name}: {}",
                    since(point)
                );
                if dataset.kind == DatasetKind::Snapshot {
                    let guids = number(point, "guid").zip(number(&dataset, "guid")).expect("guids");
                    let first = *self.written.borrow_mut().entry(guids).or_insert(written);
                    assert_eq!(written, first, "{name}: {} has changed", since(point));
                }
            }
            if value(&dataset, "defer_destroy") == Some(&Value::Text("on".into())) {
                let has_clones = value(&dataset, "clones") != Some(&Value::Text(String::new()));
                assert!(has_clones || number(&dataset, "userrefs") > Some(0), "{name} lingers");
            }
            let expected = world.catalog.borrow().tags_of(name);
            if !expected.is_empty()
                && let Some(tags) = tags(world, name).await
            {
                assert_eq!(number(&dataset, "userrefs"), Some(tags.len() as u64));
                assert!(
                    expected.iter().all(|tag| tags.iter().any(|it| it == tag)),
                    "{name}: {tags:?}"
                );
            }
        }
    }
}

#[test]
fn holds_keep_snapshots_and_bookmarks_keep_count() {
    run::<Marks>(60);
}
