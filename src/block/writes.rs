//! Batches that are being written while their writer goes on with other work.
//!
//! Invariants:
//! - The writes advance only inside these methods, so the writer waits for nothing outside them.
//! - [`Writes::finish`] is called whatever else fails, since a write that is dropped would go
//!   unrecorded if it failed.

use futures_lite::future;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};

use crate::error::{Error, Result};

#[derive(Default)]
pub struct Writes {
    under_way: FuturesUnordered<LocalBoxFuture<'static, Result<()>>>,
    failure: Option<Error>,
}

impl Writes {
    pub fn add(&mut self, write: impl Future<Output = Result<()>> + 'static) {
        self.under_way.push(Box::pin(write));
    }

    /// Waits until at most `count` are under way.
    pub async fn limit_to(&mut self, count: usize) {
        while self.under_way.len() > count
            && let Some(outcome) = self.under_way.next().await
        {
            self.failure = self.failure.take().or(outcome.err());
        }
    }

    /// Keeps them going while `work` runs.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let writing = async {
            self.limit_to(0).await;
            future::pending().await
        };
        future::or(writing, work).await
    }

    pub async fn finish(mut self) -> Result<()> {
        self.limit_to(0).await;
        self.failure.map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;
    use std::time::Duration;

    use super::*;
    use crate::runtime::{simulated, sleep};

    #[test]
    fn an_early_failure_is_kept_until_every_write_has_ended() {
        simulated::runtime(1).block_on(async {
            let (mut writes, ended) = (Writes::default(), Rc::new(Cell::new(0)));
            for (seconds, outcome) in [(1, Err(Error::NoReplicas)), (2, Ok(())), (9, Ok(()))] {
                let ended = ended.clone();
                writes.add(async move {
                    sleep(Duration::from_secs(seconds)).await;
                    ended.update(|count| count + 1);
                    outcome
                });
            }
            writes.during(sleep(Duration::from_secs(3))).await;
            assert_eq!(ended.get(), 2);
            assert!(matches!(writes.finish().await, Err(Error::NoReplicas)));
            assert_eq!(ended.get(), 3);
        });
    }
}
