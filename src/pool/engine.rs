//! The one owner of a pool's metadata. It runs commands and commits one at a time.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::api::Reply;
use super::budgets::Accounts;
use super::commands::Outcome;
use super::commit::Stalled;
use super::config::{Config, PoolState};
use super::handle::{Answer, Caller, Ending, Published, Request, Task};
use super::jobs::{Jobs, Rewriting};
use super::maps::{Books, Maps};
use crate::block::Store;
use crate::dataset::{Dsl, Fields};
use crate::disk::Host;
use crate::error::{Error, Result, refuse};
use crate::format::uberblock::Uberblock;
use crate::format::{Guid, ObjectId};
use crate::runtime;
use crate::vdev::{Leaf, Node, Tree};
use crate::volume::{Pipeline, State, Volume};

/// How long a change may wait for its commit.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);

pub(super) struct Engine {
    pub host: Arc<dyn Host>,
    /// Where the members were found, and are looked for again.
    pub places: Vec<PathBuf>,
    pub store: Arc<Store>,
    pub pipeline: Arc<Pipeline>,
    pub dsl: Dsl,
    pub config: Config,
    /// The pool's stored properties.
    pub properties: Fields,
    pub books: Rc<Books>,
    pub maps: Maps,
    /// The last one committed, and the vdevs that it describes.
    pub uberblock: Uberblock,
    pub committed_tree: Arc<Tree>,
    /// Every volume that can be served, and the snapshots that are.
    pub volumes: BTreeMap<ObjectId, Arc<Volume>>,
    /// The datasets that have lost an acknowledged write since the import.
    pub failed: BTreeSet<Guid>,
    pub accounts: Accounts,
    pub jobs: Jobs,
    pub published: Arc<Published>,
    /// Lasting things to tell the user in the status.
    pub notices: Vec<String>,
    /// Who gave the command that is running, until the history has it.
    pub caller: Option<Caller>,
    pub stalled: Option<Stalled>,
    pub last_commit: Duration,
    /// Until then a failed commit is not tried again: the logs would go unclaimed.
    pub is_imported: bool,
}

impl Engine {
    pub fn assemble(
        host: Arc<dyn Host>,
        books: Rc<Books>,
        dsl: Dsl,
        config: Config,
        uberblock: Uberblock,
    ) -> Self {
        let pipeline = books.pipeline.clone();
        Self {
            host,
            places: Vec::new(),
            store: pipeline.store.clone(),
            committed_tree: pipeline.store.tree(),
            pipeline,
            dsl,
            config,
            properties: Fields::new(),
            books,
            maps: Maps::default(),
            uberblock,
            volumes: BTreeMap::new(),
            failed: BTreeSet::new(),
            accounts: Accounts::default(),
            jobs: Jobs::default(),
            published: Arc::default(),
            notices: Vec::new(),
            caller: None,
            stalled: None,
            last_commit: runtime::now(),
            is_imported: false,
        }
    }

    pub fn is_running(&self) -> bool {
        self.store.is_writable() && self.pipeline.state() == State::Running
    }

    /// Refuses a change that could not be committed.
    pub fn check_writable(&self) -> Result<()> {
        match self.pipeline.state() {
            _ if !self.store.is_writable() => Err(Error::ReadOnly("the pool")),
            State::Running => Ok(()),
            State::Suspended | State::Ended => Err(Error::Suspended),
        }
    }

    /// Replaces the tree by an edited copy. The next commit stores it.
    pub fn edit_tree<T>(&mut self, edit: impl FnOnce(&mut Node) -> Result<T>) -> Result<T> {
        let mut root = self.store.tree().root.clone();
        let output = edit(&mut root)?;
        self.store.set_tree(Tree::new(root)?);
        self.config.is_dirty = true;
        Ok(output)
    }

    fn is_commit_due(&self) -> bool {
        let has_changes = || {
            self.pipeline.has_records(self.pipeline.gate.open())
                || self.store.tree().leaves().any(|leaf| leaf.state.is_dirty())
        };
        let is_timely = || runtime::now() >= self.last_commit + COMMIT_INTERVAL && has_changes();
        self.is_running()
            && (self.pipeline.is_commit_wanted()
                || self.config.is_dirty
                || self.is_job_due()
                || is_timely())
    }

    /// Returns when a commit is due, `is_done` holds, the pool's state changes, or a tick has passed.
    async fn rest(&self, is_done: impl Fn() -> bool) {
        let state = self.pipeline.state();
        let look = || is_done() || self.is_commit_due() || self.pipeline.state() != state;
        runtime::timeout(TICK, self.pipeline.attention.wait_until(look)).await;
    }

    /// Runs a task that writes through volumes, and commits for it meanwhile.
    pub async fn while_committing<T: 'static>(
        &mut self,
        task: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let (is_done, pipeline) = (Rc::new(Cell::new(false)), self.pipeline.clone());
        let flag = is_done.clone();
        let running = runtime::spawn(async move {
            let output = task.await;
            flag.set(true);
            pipeline.attention.notify();
            output
        });
        while !is_done.get() {
            if let Some(cause) = self.pipeline.trouble().filter(|_| !self.is_running()) {
                return Err(cause);
            }
            self.rest(|| is_done.get()).await;
            if self.is_commit_due() {
                self.commit().await?;
            }
        }
        running.await
    }

    pub async fn run(mut self, requests: async_channel::Receiver<Request>) {
        let mut rewrites = VecDeque::new();
        loop {
            let request = future::or(async { Some(requests.recv().await) }, async {
                self.rest(|| !rewrites.is_empty()).await;
                None
            });
            match request.await {
                None => self.turn_to_a_rewrite(&mut rewrites).await,
                // Every handle is gone, as in a crash.
                Some(Err(_)) => return self.close().await,
                Some(Ok(Request { task, caller, reply })) => {
                    self.caller = Some(caller);
                    let result = match task {
                        Task::Command(command) => Box::pin(self.execute(command)).await,
                        Task::End(ending) => match self.end(ending).await {
                            Ok(()) => {
                                self.close().await;
                                let _ = reply.try_send(Ok(Reply::Done(Vec::new())));
                                return;
                            }
                            Err(error) => Err(error),
                        },
                    };
                    self.caller = None;
                    self.publish();
                    match result {
                        Ok(Outcome::Rewriting(job)) => rewrites.push_back((job, reply)),
                        Ok(Outcome::Finished(answer)) => drop(reply.try_send(Ok(answer))),
                        Err(error) => drop(reply.try_send(Err(error))),
                    }
                }
            }
            // A failure has suspended the pool, which is all there is to do about it.
            if self.is_running() {
                let _ = self.tend_jobs().await;
            }
            if self.is_commit_due() {
                let _ = self.commit().await;
            }
            self.publish();
            runtime::yield_now().await;
        }
    }

    /// A rewrite ends when nobody waits for it any more.
    async fn turn_to_a_rewrite(&mut self, rewrites: &mut VecDeque<(Rewriting, Answer)>) {
        rewrites.retain(|(_, reply)| !reply.is_closed());
        let Some((mut job, reply)) = rewrites.pop_front() else { return };
        match Box::pin(self.continue_rewrite(&mut job)).await.transpose() {
            None => rewrites.push_back((job, reply)),
            Some(result) => {
                self.publish();
                let _ = reply.try_send(result);
            }
        }
    }

    /// Commits everything, and marks the pool as no longer in use.
    pub async fn end(&mut self, ending: Ending) -> Result<()> {
        if !self.store.is_writable() {
            if ending == Ending::Destroy {
                refuse!("the pool is imported read-only");
            }
            return Ok(());
        }
        let ended = async {
            self.check_writable()?;
            self.wind_down_jobs().await;
            let open = self.pipeline.gate.open();
            self.volumes.values().for_each(|volume| volume.log.retire(open));
            self.commit_with(async |engine, _| {
                engine.maps.flush_all();
                engine.config.set_state(if ending == Ending::Destroy {
                    PoolState::Destroyed
                } else {
                    PoolState::Exported
                });
                Ok(())
            })
            .await
        };
        match ended.await {
            Err(error) if ending == Ending::ForcedExport => {
                log::warn!("exported without a last commit: {error}");
                Ok(())
            }
            result => result,
        }
    }

    /// Lets go of the members.
    pub async fn close(mut self) {
        self.pipeline.end();
        self.wind_down_jobs().await;
        self.books.dismiss_keeper().await;
        self.published.report.store(Arc::new(None));
        let mut root = self.store.tree().root.clone();
        root.visit_mut(&mut |node| {
            node.leaf = node.leaf.take().map(|leaf| Leaf { disk: None, ..leaf })
        });
        if let Ok(tree) = Tree::new(root) {
            self.store.set_tree(tree);
        }
    }
}
