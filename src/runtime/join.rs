//! Running several futures within one task.

use std::cell::RefCell;

pub use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};

/// Runs up to `width` futures at once, and gives their results in order.
pub async fn join_bounded<F: Future>(
    width: usize,
    futures: impl IntoIterator<Item = F>,
) -> Vec<F::Output> {
    stream::iter(futures).buffered(width).collect().await
}

/// Works on up to `width` items at once. It allocates for each of those places, and not for each item.
pub async fn for_each_bounded<T>(width: usize, items: Vec<T>, work: impl AsyncFn(T)) {
    let (width, left) = (width.min(items.len()), RefCell::new(items.into_iter()));
    let next = || left.borrow_mut().next();
    let worker = async || {
        while let Some(item) = next() {
            work(item).await;
        }
    };
    join_all((0..width).map(|_| Box::pin(worker()))).await;
}

/// Works on all the items at once, and gives the first error once all have ended.
///
/// A single item, the common case, needs no allocation. Its future is made where it is
/// awaited: those of the data path are kilobytes long, and moving them shows in profiles.
pub async fn join_each<T, E, F: Future<Output = Result<(), E>>>(
    items: impl Iterator<Item = T>,
    work: impl Fn(T) -> F,
) -> Result<(), E> {
    let mut items = items.peekable();
    let Some(first) = items.next() else { return Ok(()) };
    if items.peek().is_none() {
        return work(first).await;
    }
    let futures = std::iter::once(first).chain(items).map(|item| Box::pin(work(item)));
    join_all(futures).await.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::runtime::{now, simulated, sleep};

    #[test]
    fn a_long_item_holds_up_only_its_own_place() {
        simulated::runtime(1).block_on(async {
            let (start, ends) = (now(), RefCell::new(Vec::new()));
            let work = async |seconds| {
                sleep(Duration::from_secs(seconds)).await;
                ends.borrow_mut().push((now() - start).as_secs());
            };
            for_each_bounded(2, vec![9, 1, 2, 3], work).await;
            assert_eq!(ends.take(), [1, 3, 6, 9]);
        });
    }
}
