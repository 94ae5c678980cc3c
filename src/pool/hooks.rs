//! What a commit tells the long jobs, and asks of them.

use smallvec::SmallVec;

use super::Pool;
use super::audit::Audit;
use super::report::Report;
use crate::error::Result;
use crate::object::Writer;
use crate::vdev::Extent;

/// One copy of a block that the txg being committed frees.
pub struct Freed {
    /// The extents on removed vdevs through which its address is mapped.
    pub indirect: SmallVec<[Extent; 2]>,
    /// The space that becomes free. A hook adds any copy that it has made of it.
    pub extents: SmallVec<[Extent; 2]>,
}

/// The pool knows the jobs only through these calls. None of them can start a commit.
pub trait Hooks {
    /// Reads the job's state from the MOS: at import, read-only too, and again after a failed
    /// commit. It must not write.
    async fn load(&mut self, _pool: &mut Pool) -> Result<()> {
        Ok(())
    }

    /// Whether it wants a commit now. A task that makes this true notifies `Pipeline::attention`.
    fn is_due(&self, _pool: &Pool) -> bool {
        false
    }

    /// Once in each commit, after the volumes and the command. `Dsl::events` has that command's
    /// events.
    async fn step(&mut self, _pool: &mut Pool, _writer: &mut Writer) -> Result<()> {
        Ok(())
    }

    /// Only for frees that take the slow way: of gang, dedup and cloned blocks, under a checkpoint,
    /// and on vdevs that are leaving or gone. In `on_pass`, the metaslabs' changes have all of them.
    fn on_free(&mut self, _freed: &mut Freed) -> Result<()> {
        Ok(())
    }

    /// In each pass over the MOS, after that pass's frees. The commit repeats the passes until
    /// one changes nothing.
    async fn on_pass(&mut self, _pool: &mut Pool, _writer: &mut Writer) -> Result<()> {
        Ok(())
    }

    /// When the txg is durable.
    fn on_committed(&mut self, _pool: &Pool) {}

    /// Ends the job's tasks, before an export's last commit or before [`Self::load`] is repeated.
    async fn stop(&mut self) {}

    fn report(&self, _pool: &Pool, _report: &mut Report) {}

    /// For `inspect check`, after every pointer: accounts for the space that only the job knows of.
    async fn audit(&self, _pool: &Pool, _audit: &mut Audit) -> Result<()> {
        Ok(())
    }
}
