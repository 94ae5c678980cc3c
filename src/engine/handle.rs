//! A pool as other threads see it.

use std::pin::Pin;
use std::sync::Arc;

use super::Engine;
use crate::error::{Error, Result};
use crate::format::{Guid, Txg};
use crate::pool::api::{Command, Reply};
use crate::pool::report::Published;
use crate::pool::{Caller, Served, ServedChanges};
use crate::volume::{Pipeline, Queue, StagingPause};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Export,
    /// Discards whatever a suspended pool could not write.
    ForcedExport,
    Destroy,
}

type Call = Box<dyn FnOnce(&mut Engine) -> Pin<Box<dyn Future<Output = Result<()>> + '_>> + Send>;

pub(super) enum Task {
    Call(Call),
    Command(Command),
    End(Ending),
}

pub(super) type Answer = async_channel::Sender<Result<Reply>>;

pub(super) struct Request {
    pub task: Task,
    pub caller: Caller,
    pub reply: Answer,
}

/// A handle for any thread. Its futures need no `Runtime`.
#[derive(Clone)]
pub struct PoolHandle {
    pub(super) guid: Guid,
    pub(super) remarks: Arc<[String]>,
    pub(super) has_resumed: bool,
    pub(super) opened_txg: Txg,
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) published: Arc<Published>,
    pub(super) requests: async_channel::Sender<Request>,
}

fn exported() -> Error {
    Error::Refused("the pool has been exported".into())
}

impl PoolHandle {
    pub fn guid(&self) -> Guid {
        self.guid
    }

    /// What the import has to tell the user.
    pub fn remarks(&self) -> &[String] {
        &self.remarks
    }

    /// Whether every write that an earlier server acknowledged was recovered from the journal. Only
    /// then may that server's devices resume.
    pub fn has_resumed(&self) -> bool {
        self.has_resumed
    }

    /// Allows a later server to resume the devices. Call it once every remaining device is safe to
    /// resume.
    pub fn arm_resume(&self) {
        self.pipeline.journal.arm();
    }

    /// Whether a server that followed this one could resume its devices.
    pub fn can_be_resumed(&self) -> bool {
        self.pipeline.journal.is_armed()
    }

    /// Whether a server that followed this one would lack a key that is loaded.
    pub async fn has_unkept_keys(&self) -> Result<bool> {
        self.call(async |engine| Ok(engine.pool.has_unkept_keys)).await
    }

    /// Keeps the commits before a handover short.
    pub fn pause_staging(&self) -> StagingPause {
        self.pipeline.pause_staging()
    }

    /// The last committed txg.
    #[cfg(test)]
    pub fn txg(&self) -> Txg {
        self.pipeline.committed()
    }

    /// The txg that the import started from. After a rewind, it is not the newest on the disks.
    pub fn opened_txg(&self) -> Txg {
        self.opened_txg
    }

    /// The volumes being served, as of the last command that returned.
    pub fn served(&self) -> Arc<Vec<Served>> {
        self.published.served.list()
    }

    /// How they have changed since the last call.
    pub fn take_served_changes(&self) -> ServedChanges {
        self.published.served.take_changes()
    }

    pub fn queue(&self) -> Queue {
        Queue::new(&self.pipeline)
    }

    async fn send(&self, task: Task, caller: Caller) -> Result<Reply> {
        let (reply, answer) = async_channel::bounded(1);
        self.requests.send(Request { task, caller, reply }).await.map_err(|_| exported())?;
        answer.recv().await.map_err(|_| exported())?
    }

    /// Has the engine do some work between its commands, for a caller in this process.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (report, result) = async_channel::bounded(1);
        let call: Call = Box::new(move |engine| {
            Box::pin(async move { work(engine).await.map(|output| drop(report.try_send(output))) })
        });
        self.send(Task::Call(call), Caller::default()).await?;
        result.try_recv().map_err(|_| exported())
    }

    #[cfg(test)]
    pub fn pipeline(&self) -> &Pipeline {
        &self.pipeline
    }

    /// Commits whatever `task` does. It returns the volume that it changed, with its new tree.
    #[cfg(test)]
    pub async fn commit_with(
        &self,
        task: impl AsyncFnOnce(
            &mut crate::pool::Pool,
            &mut crate::object::Writer,
        )
            -> Result<(crate::format::ObjectId, crate::format::dnode::Dnode)>
        + Send
        + 'static,
    ) -> Result<()> {
        self.call(async |Engine { pool, jobs }| {
            let (id, data) =
                pool.commit_with(jobs, async |pool, _, writer| task(pool, writer).await).await?;
            pool.volumes[&id].set_committed(data);
            Ok(())
        })
        .await
    }

    /// Dropping the future stops a long command. Any other command is carried out all the same.
    pub async fn execute(&self, command: Command, caller: Caller) -> Result<Reply> {
        if command != Command::Status {
            return self.send(Task::Command(command), caller).await;
        }
        let report = self.published.report.load();
        Ok(Reply::Status(Box::new(
            Option::as_ref(&report).ok_or_else(exported)?.status(&self.pipeline),
        )))
    }

    /// Fails every request that waits for a suspended pool, and all later ones.
    pub fn abandon(&self) {
        self.pipeline.end();
    }

    /// Call it once no requests are in flight. It releases the members.
    pub async fn export(&self, ending: Ending, caller: Caller) -> Result<()> {
        self.send(Task::End(ending), caller).await.map(drop)
    }
}
