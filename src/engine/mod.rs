//! The loop that drives a pool: it runs commands, gives the jobs their turns and asks for commits,
//! one at a time. Creating, importing and inspecting a pool start here too.
//!
//! The free async functions need a `Runtime` on their thread.

mod commands;
mod create;
mod handle;
mod import;
pub mod inspect;
mod jobs;
pub mod replication;
mod run;

pub use create::create;
pub use handle::{Ending, PoolHandle};
pub use import::{import, preview_import};

use self::jobs::Jobs;
pub use crate::dataset::name::check_pool as check_name;
use crate::error::Result;
use crate::pool::Pool;
pub use crate::pool::opening::discover::search;

struct Engine {
    pool: Pool,
    jobs: Jobs,
}

impl Engine {
    fn new(pool: Pool) -> Self {
        Self { pool, jobs: Jobs::default() }
    }

    async fn load(&mut self) -> Result<()> {
        self.pool.load(&mut self.jobs).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.pool.commit(&mut self.jobs).await
    }

    fn publish(&self) {
        self.pool.publish(&self.jobs);
    }

    /// Closes the members.
    async fn close(mut self) {
        self.pool.close(&mut self.jobs).await;
    }
}
